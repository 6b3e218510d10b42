"""Check that a video stays in sync, and memory flat, from 6 minutes to an hour: `python -m tools.long_video`.

The recording repeats one generated minute of tiny pictures, with a track each for the desktop and the
microphone. It is made with the ffmpeg program.
"""

import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import Any

import click

from tools.long_files import LONG_MINUTES, MAX_MEMORY_RATIO, SHORT_MINUTES, run_echocfb

MAX_SLIP_MS = 20.0
PICTURES_A_SECOND = 30
LOCAL_TALK_S = (54, 59)  # in each minute


def write_minute(path: Path, sample_rate: int, channels: int) -> None:
    import soundfile

    from echocfb.study.evaluation.scenes import make_scene

    scene = make_scene(1, sample_rate=sample_rate, seconds=60, far_talk=[(0, 53)], near_talk=[LOCAL_TALK_S])
    inputs = ["-f", "lavfi", "-i", f"testsrc=s=32x32:r={PICTURES_A_SECOND}:d=60"]
    for name, samples in (("desktop.wav", scene.reference), ("mic.wav", scene.mic)):
        soundfile.write(path.with_name(name), samples, sample_rate)
        inputs += ["-i", str(path.with_name(name))]
    codec = "libopus" if path.suffix == ".webm" else "aac"
    _ffmpeg(*inputs, *f"-map 0 -map 1 -map 2 -pix_fmt yuv420p -ac {channels} -c:a {codec}".split(), str(path))


def slips_ms(original: Path, cleaned: Path) -> list[float]:
    """In each minute, how much later the local voice comes against the pictures than it did."""
    import numpy as np
    from scipy.signal import correlate

    slips = []
    for minute in range(round(_duration_s(original) / 60)):
        (old_s, old, rate), (new_s, new, _) = (_voice(path, minute) for path in (original, cleaned))
        late_frames = int(np.argmax(correlate(new, old))) - len(old) + 1
        slips.append(1000 * (new_s + late_frames / rate - old_s))
    return slips


def _voice(path: Path, minute: int) -> tuple[float, Any, int]:
    """Two seconds of the microphone's track: their time from the first picture, their samples and rate."""
    import av
    import numpy as np

    with av.open(path) as container:
        picture_s = next(container.decode(video=0)).time
        start_s = 60 * minute + LOCAL_TALK_S[0] + 2
        container.seek((start_s - 1) * av.time_base)
        to_mono = av.AudioResampler("flt", "mono")
        frames = dropwhile(lambda frame: (frame.time or 0) < start_s, container.decode(audio=1))
        kept = list(takewhile(lambda frame: (frame.time or 0) < start_s + 2, frames))
        samples = np.hstack([mono.to_ndarray()[0] for frame in kept for mono in to_mono.resample(frame)])
        return (kept[0].time or 0) - picture_s, samples, kept[0].sample_rate


def _duration_s(path: Path) -> float:
    import av

    with av.open(path) as container:
        return (container.duration or 0) / av.time_base


def _ffmpeg(*arguments: str) -> None:
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *arguments], check=True)


@click.command(context_settings={"ignore_unknown_options": True})
@click.option(
    "--container", type=click.Choice(["mp4", "mkv", "mov", "webm"]), default="mp4", show_default=True
)
@click.option("--sample-rate", default=48_000, show_default=True)
@click.option("--channels", default=2, show_default=True)
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(container: str, sample_rate: int, channels: int, flags: tuple[str, ...]) -> None:
    """FLAGS go to `echocfb cancel`. The exit code is 1 if a limit is missed."""
    costs = {}
    # Audio is handled in another process, because a child's peak memory starts at its parent's.
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as aside,
    ):
        minute, call, clean = (Path(name, f"{stem}.{container}") for stem in ("minute", "call", "clean"))
        aside.submit(write_minute, minute, sample_rate, channels).result()
        for minutes in (1, SHORT_MINUTES, LONG_MINUTES):  # the first run compiles the kernels
            _ffmpeg("-stream_loop", str(minutes - 1), "-i", str(minute), "-map", "0", "-c", "copy", str(call))
            costs[minutes] = run_echocfb("cancel", call, "--mic-track", "2", "-o", clean, *flags)
        slips = aside.submit(slips_ms, call, clean).result()
    (short_s, short_mb), (long_s, long_mb) = costs[SHORT_MINUTES], costs[LONG_MINUTES]
    worst_ms = max(map(abs, slips))
    is_flat, is_in_sync = long_mb <= MAX_MEMORY_RATIO * short_mb, worst_ms <= MAX_SLIP_MS
    memory = f"memory: {short_mb:.0f} and {long_mb:.0f} MB, x{long_mb / short_mb:.3f}"
    sync = f"sound against picture: {worst_ms:.1f} ms at worst, in {len(slips)} minutes"
    for holds, line in ((is_flat, memory), (is_in_sync, sync)):
        click.echo(f"{'ok  ' if holds else 'FAIL'} {line}")
    click.echo(f"     CPU time: {short_s:.1f} and {long_s:.1f} s")
    sys.exit(not (is_flat and is_in_sync))


if __name__ == "__main__":
    main()
