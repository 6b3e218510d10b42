"""Measure how far the virtual microphone is behind the real one, over many bursts of noise.

    python -m tools.lag --server pipewire --bursts 100

Two recorders stand for two call programs, one on each microphone. A burst is found in both recordings,
and its lag is how much later its samples were handed to the second program than to the first.
"""

import json
import os
import selectors
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

import click
import numpy as np
import soundfile
from scipy import signal

from echocfb.live.pulse.virtual_mic import SOURCE_NAME
from tools.servers.pulse_room import SAMPLE_RATE, SERVERS, PulseRoom, missing_software, pulse_room
from tools.timing.steal import measuring_steal

BURST_FRAMES = SAMPLE_RATE // 10
PERIOD_FRAMES = 24_179  # about 0.5 s, and in step with no buffer
BURST_RMS = 0.05
RECORDER_LATENCY_MS = 10  # what call programs ask for
SETTLING_S = 1.0
LONGEST_LAG_S = 0.75
SMALLEST_LIKENESS = 0.5  # a burst that matches less was lost or torn
MAX_MEDIAN_MS = 110.0


@dataclass
class Recording:
    data: bytearray = field(default_factory=bytearray)
    ends: list[int] = field(default_factory=list)  # frames so far, at each read
    times_s: list[float] = field(default_factory=list)

    def add(self, data: bytes) -> None:
        self.times_s.append(time.monotonic())
        self.data += data
        self.ends.append(len(self.data) // 4)

    def arrival_s(self, burst: np.ndarray, after_s: float, before_s: float) -> float:
        """When the burst's samples came, on average. NaN if it did not come between those times."""
        first, last = (int(frame) for frame in np.interp([after_s, before_s], self.times_s, self.ends))
        heard = np.frombuffer(self.data[4 * first : 4 * last], "<f4")
        if len(heard) < len(burst):
            return np.nan
        start = int(np.argmax(signal.correlate(heard, burst, "valid")))
        found = heard[start : start + len(burst)]
        if found @ burst <= SMALLEST_LIKENESS * np.linalg.norm(found) * np.linalg.norm(burst):
            return np.nan
        reads = np.searchsorted(self.ends, first + start + np.arange(len(burst)), "right")
        return float(np.mean(np.array(self.times_s)[reads]))


def measure_lags_ms(room: PulseRoom, count: int, matched_frames: int = BURST_FRAMES) -> np.ndarray:
    """Each burst's lag, or NaN if it was lost. The virtual microphone must be running in the room.

    A burst that was stretched, as while the jitter buffer catches up, matches only over fewer frames.
    """
    band = signal.butter(4, (300, 3500), "bandpass", fs=SAMPLE_RATE)
    bursts = signal.lfilter(*band, np.random.default_rng(0).standard_normal((count, BURST_FRAMES)))
    bursts *= BURST_RMS / bursts.std()
    track = np.pad(bursts, ((0, 0), (0, PERIOD_FRAMES - BURST_FRAMES))).ravel()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bursts.wav")
        soundfile.write(path, np.pad(track, (round(SETTLING_S * SAMPLE_RATE), 0)), SAMPLE_RATE)
        start_s = time.monotonic() + SETTLING_S
        real, virtual = _record(room, ("microphone", SOURCE_NAME), room.play(path, "air"))
    lags_ms = []
    for index, burst in enumerate(bursts[:, :matched_frames]):
        due_s = start_s + index * PERIOD_FRAMES / SAMPLE_RATE
        span_s = due_s - SETTLING_S, due_s + SETTLING_S + 2 * LONGEST_LAG_S
        lags_ms.append(1000 * (virtual.arrival_s(burst, *span_s) - real.arrival_s(burst, *span_s)))
    return np.array(lags_ms)


def recorder_command(source: str) -> list[str]:
    layout = ["--format=float32le", "--channels=1", f"--rate={SAMPLE_RATE}"]
    return ["parec", *layout, f"--latency-msec={RECORDER_LATENCY_MS}", f"--device={source}"]


def _record(room: PulseRoom, sources: tuple[str, ...], player: subprocess.Popen[bytes]) -> list[Recording]:
    recorders = [room.start(recorder_command(name), stdout=subprocess.PIPE) for name in sources]
    recordings = [Recording() for _ in sources]
    with selectors.DefaultSelector() as selector:
        for recorder, recording in zip(recorders, recordings, strict=True):
            assert recorder.stdout
            selector.register(recorder.stdout, selectors.EVENT_READ, recording)
        end_s = np.inf
        while time.monotonic() < end_s:
            if player.poll() is not None:
                end_s = min(end_s, time.monotonic() + LONGEST_LAG_S)
            for key, _ in selector.select(0.1):
                if not (data := os.read(key.fd, 1 << 20)):
                    raise RuntimeError("a microphone has gone")
                key.data.add(data)
    for recorder in recorders:
        recorder.terminate()
    return recordings


def start_virtual_mic(room: PulseRoom, flags: tuple[str, ...]) -> subprocess.Popen[bytes]:
    """With --plugin there is no summary, and so no count of dropouts."""
    command = [sys.executable, "-m", "echocfb", "live", "--virtual-mic", *flags]
    command.append("--keep-running" if "--plugin" in flags else "--json")
    live = room.start(command, stdout=subprocess.PIPE)
    while SOURCE_NAME not in room.pactl("list", "short", "sources"):
        if live.poll() is not None:
            raise click.ClickException(f"echocfb live ended with exit code {live.returncode}")
        time.sleep(0.1)
    return live


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--server", type=click.Choice(SERVERS), default=SERVERS[0], show_default=True)
@click.option("--bursts", type=click.IntRange(min=1), default=100, show_default=True, help="Two a second.")
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(server: str, bursts: int, flags: tuple[str, ...]) -> None:
    """Exit with 1 if the lag is too long or audio was lost. Other FLAGS go to `echocfb live`."""
    if missing := missing_software(server):
        raise click.ClickException(f"not installed: {', '.join(missing)}")
    with measuring_steal() as steal, pulse_room(server=server) as room:
        live = start_virtual_mic(room, flags)
        lags_ms = measure_lags_ms(room, bursts)
        live.terminate()
        dropouts = json.loads(live.communicate()[0] or "{}").get("dropouts")
    lost = int(np.isnan(lags_ms).sum())
    if lost == bursts:
        raise click.ClickException("no burst came through")
    lowest, median, high, highest = np.nanpercentile(lags_ms, (0, 50, 95, 100))
    print(
        f"lag: median {median:.1f} ms, lowest {lowest:.1f}, 95th percentile {high:.1f}, highest {highest:.1f}"
    )
    print(f"bursts lost: {lost} of {bursts}" + ("" if dropouts is None else f"; dropouts: {dropouts}"))
    print(steal)
    sys.exit(0 if median <= MAX_MEDIAN_MS and not lost and not dropouts else 1)


if __name__ == "__main__":
    main()
