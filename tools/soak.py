"""Run `echocfb live` for a long time in a simulated room, and report its ERLE, kept voice, load and memory.

python -m tools.soak --minutes 10
python -m tools.soak --minutes 10 --virtual-mic --server pipewire
python -m tools.soak --minutes 10 --plugin
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
import soundfile
import soxr
from scipy import signal

from echocfb.live.devices.buffering import USUAL_BLOCK_MS
from echocfb.live.pulse.virtual_mic import SOURCE_NAME
from echocfb.study.evaluation.levels import ratio_db, voice_loss_db
from echocfb.study.evaluation.scenes import make_scene
from tools.lag import recorder_command
from tools.servers.pulse_room import SAMPLE_RATE, SERVERS, PulseRoom, missing_software, pulse_room
from tools.tears import ROUNDING_FRAMES, find_tears
from tools.timing.processes import cpu_s, resident_mb
from tools.timing.stalls import watching_for_stalls
from tools.timing.steal import measuring_steal

PERIOD_S = 30  # the conversation repeats, so that periods can be compared
FAR_ONLY_S = (5, 22)
NEAR_TALK_S = (24, 27)  # over the far end
SEARCH_S = 2  # for the local voice in a recording, to either side
MAX_GROWTH_MB = 2.0
MAX_ERLE_LOSS_DB = 3.0
ERLE_FLOOR_DB = 30.0
MAX_VOICE_LOSS_DB = 3.0
MIN_EXACT_SHARE = 0.9  # the rest may be stretched
TARGET_SHARE_OF_BLOCK = 0.1


@dataclass(frozen=True)
class Period:
    erle_db: float
    voice_loss_db: float
    offset_frames: int  # of the voice, from one recording to the other


def write_conversation(folder: Path, periods: int) -> np.ndarray:
    """Returns one turn of the local voice."""
    scene = make_scene(1, seconds=PERIOD_S, near_talk=[NEAR_TALK_S], reference_dbfs=-22, noise_dbfs=-80)
    for name, samples in (("far.wav", scene.reference), ("near.wav", scene.near + scene.noise)):
        soundfile.write(folder / name, np.tile(samples, periods), scene.sample_rate, "FLOAT")
    return soxr.resample(scene.near[scene.span(*NEAR_TALK_S)], scene.sample_rate, SAMPLE_RATE)


def start_live(
    room: PulseRoom, folder: Path, seconds: int, flags: tuple[str, ...]
) -> subprocess.Popen[bytes]:
    """Returns once audio flows."""
    command = [sys.executable, "-m", "echocfb", "live", *flags]
    if "--plugin" in flags:
        command += ["--virtual-mic", "--keep-running"]
    else:
        command += ["--json", f"--duration={seconds}", f"--record={folder}"]
        command += [] if "--virtual-mic" in flags else [f"--play={folder}/far.wav"]
    live, status = room.start(command, stdout=subprocess.PIPE), room.folder / "echocfb.status"
    while not ((folder / "output.wav").exists() or (status.exists() and "ERLE" in status.read_text())):
        if live.poll() is not None:
            raise click.ClickException(f"echocfb live ended with exit code {live.returncode}")
        time.sleep(0.1)
    return live


def start_call(room: PulseRoom, folder: Path) -> None:
    """Other programs play, and record from both microphones."""
    for name, source in (("mic.raw", "microphone"), ("heard.raw", SOURCE_NAME)):
        with open(folder / name, "wb") as raw:
            room.start(recorder_command(source), stdout=raw)
    room.play(folder / "far.wav", "speaker")


def watch(process_id: int, periods: int) -> tuple[list[float], float]:
    """The memory in the middle of each period, and the share of a core between the first and the last."""
    start_s, memory_mb, used = time.monotonic(), [], []
    for period in range(periods):
        time.sleep(start_s + (period + 0.5) * PERIOD_S - time.monotonic())
        memory_mb.append(resident_mb(process_id))
        used.append(cpu_s(process_id))
    time.sleep(PERIOD_S / 2)
    return memory_mb, (used[-1] - used[0]) / ((periods - 1) * PERIOD_S)


def judge_period(mic: np.ndarray, output: np.ndarray, voice: np.ndarray, period: int) -> Period:
    """The recordings need not start together: each is lined up by the local voice."""
    due = (period * PERIOD_S + NEAR_TALK_S[0]) * SAMPLE_RATE
    searched = slice(due - SEARCH_S * SAMPLE_RATE, due + SEARCH_S * SAMPLE_RATE + len(voice))
    echoes, losses_db, starts = [], [], []
    for recording in (mic, output):
        start = searched.start + int(np.argmax(signal.correlate(recording[searched], voice, "valid")))
        first, last = (start + (time_s - NEAR_TALK_S[0]) * SAMPLE_RATE for time_s in FAR_ONLY_S)
        echoes.append(recording[first:last])
        losses_db.append(voice_loss_db(voice, recording[start : start + len(voice)], SAMPLE_RATE))
        starts.append(start)
    return Period(ratio_db(*echoes), losses_db[1], starts[1] - starts[0])


def check_summary(summary: dict[str, float]) -> dict[str, bool]:
    median_ms, p999_ms, worst_ms = (summary[f"callback_{which}_ms"] for which in ("median", "p999", "worst"))
    print(f"callback: median {median_ms:.3f} ms, 99.9th percentile {p999_ms:.3f} ms, worst {worst_ms:.3f} ms")
    share = p999_ms / USUAL_BLOCK_MS
    print(f"99.9th percentile: {share:.1%} of a 10 ms block (target: under {TARGET_SHARE_OF_BLOCK:.0%})")
    return {f"dropouts: {summary['dropouts']} (none allowed)": summary["dropouts"] == 0}


def check_heard(folder: Path, heard: np.ndarray) -> dict[str, bool]:
    """The server can lose audio after we hand it over, and reports none of that to us."""
    tear_frames, share = find_tears(soundfile.read(folder / "output.wav", dtype="float32")[0], heard)
    tears_s = [round(frame / SAMPLE_RATE, 2) for frame in tear_frames]
    return {
        f"the call got {share:.1%} bit for bit (at least {MIN_EXACT_SHARE:.0%})": share >= MIN_EXACT_SHARE,
        f"tears in the call's audio, at seconds: {tears_s} (none allowed)": not tears_s,
    }


def check_periods(periods: list[Period], memory_mb: list[float]) -> dict[str, bool]:
    print("from (s)  ERLE (dB)  voice lost (dB)  offset (frames)  memory (MB)")
    for index, (period, used_mb) in enumerate(zip(periods, memory_mb, strict=True)):
        levels = f"{period.erle_db:10.1f} {period.voice_loss_db:16.1f}"
        print(f"{index * PERIOD_S:8} {levels} {period.offset_frames:16} {used_mb:12.1f}")
    erle_db, voice_db = (
        [period.erle_db for period in periods],
        max(period.voice_loss_db for period in periods),
    )
    growth_mb = max(memory_mb) - memory_mb[0]
    loss_db = erle_db[1] - min(erle_db[1:])  # the first period includes the learning
    return {
        f"memory grew by {growth_mb:.1f} MB (at most {MAX_GROWTH_MB})": growth_mb <= MAX_GROWTH_MB,
        f"lowest ERLE {min(erle_db):.1f} dB (at least {ERLE_FLOOR_DB})": min(erle_db) >= ERLE_FLOOR_DB,
        f"settled ERLE fell by {loss_db:.1f} dB (at most {MAX_ERLE_LOSS_DB})": loss_db <= MAX_ERLE_LOSS_DB,
        f"most voice lost {voice_db:.1f} dB (at most {MAX_VOICE_LOSS_DB})": voice_db <= MAX_VOICE_LOSS_DB,
    }


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--minutes", type=click.IntRange(min=1), default=10, show_default=True)
@click.option("--server", type=click.Choice(SERVERS), default=SERVERS[0], show_default=True)
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(minutes: int, server: str, flags: tuple[str, ...]) -> None:
    """Exit with 1 if memory grows, or cancellation or audio is lost. Other FLAGS go to `echocfb live`.

    With --virtual-mic or --plugin, other programs play and record as in a call, and what they get is judged.
    """
    has_plugin = "--plugin" in flags
    server, is_call = "pipewire" if has_plugin else server, has_plugin or "--virtual-mic" in flags
    if missing := missing_software(server):
        raise click.ClickException(f"not installed: {', '.join(missing)}")
    count = minutes * 60 // PERIOD_S
    with tempfile.TemporaryDirectory() as name:
        voice = write_conversation(folder := Path(name), count)
        with pulse_room(server=server) as room:
            live = start_live(room, folder, count * PERIOD_S, flags)
            with measuring_steal() as steal, watching_for_stalls() as stalls:
                if is_call:
                    start_call(room, folder)
                room.play(folder / "near.wav", "air")
                memory_mb, load = watch(live.pid, count)
            if has_plugin:
                live.terminate()
            summary, _ = live.communicate()
        if live.returncode != (143 if has_plugin else 0):
            raise click.ClickException(f"echocfb live ended with exit code {live.returncode}")
        if is_call:
            mic, output = (np.fromfile(folder / name, "<f4") for name in ("mic.raw", "heard.raw"))
        else:
            mic, output = (
                soundfile.read(folder / name, dtype="float32")[0] for name in ("mic.wav", "output.wav")
            )
        periods = [judge_period(mic, output, voice, period) for period in range(count)]
        checks = check_periods(periods, memory_mb)
        if has_plugin:  # it stretches nothing, so any move is a gap, a skip or a repeat
            moves = int(
                np.sum(np.abs(np.diff([period.offset_frames for period in periods])) > ROUNDING_FRAMES)
            )
            checks[f"periods in which either recording slipped: {moves} (none allowed)"] = moves == 0
        else:
            checks |= check_summary(json.loads(summary)) | (check_heard(folder, output) if is_call else {})

    print(f"{load:.1%} of a core; {stalls}; {steal}")
    for text, holds in checks.items():
        print(f"{'pass' if holds else 'FAIL'}: {text}")
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
