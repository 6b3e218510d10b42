"""Run `echocfb live` for a long time in a simulated room, and report its memory, ERLE and callback times.

python -m tools.soak --minutes 10
python -m tools.soak --minutes 10 --virtual-mic --server pipewire
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import soundfile

from echocfb.live.devices.buffering import USUAL_BLOCK_MS
from echocfb.live.pulse.virtual_mic import SOURCE_NAME
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene
from tools.lag import recorder_command
from tools.servers.pulse_room import SAMPLE_RATE, SERVERS, missing_software, pulse_room
from tools.tears import find_tears
from tools.timing.steal import measuring_steal

PERIOD_S = 30  # the conversation repeats, so that periods can be compared
FAR_ONLY_S = (5, 22)
NEAR_TALK_S = (24, 27)
MAX_GROWTH_MB = 2.0
MAX_ERLE_LOSS_DB = 3.0
ERLE_FLOOR_DB = 30.0
MIN_EXACT_SHARE = 0.9  # the rest may be stretched
TARGET_SHARE_OF_BLOCK = 0.1


def write_conversation(folder: Path, periods: int) -> None:
    scene = make_scene(1, seconds=PERIOD_S, near_talk=[NEAR_TALK_S], reference_dbfs=-22, noise_dbfs=-80)
    for name, samples in (("far.wav", scene.reference), ("near.wav", scene.near + scene.noise)):
        soundfile.write(folder / name, np.tile(samples, periods), scene.sample_rate, "FLOAT")


def resident_mb(process_id: int) -> float:
    found = re.search(r"VmRSS:\s+(\d+) kB", Path(f"/proc/{process_id}/status").read_text())
    return int(found[1]) / 1024 if found else float("nan")


def run_live(
    folder: Path, periods: int, server: str, virtual_mic: bool, flags: tuple[str, ...]
) -> tuple[dict[str, float], list[float]]:
    """The run's summary, and its memory in the middle of each period."""
    command = [sys.executable, "-m", "echocfb", "live", "--json", f"--duration={periods * PERIOD_S}"]
    command += ["--virtual-mic" if virtual_mic else f"--play={folder}/far.wav", f"--record={folder}", *flags]
    memory_mb = []
    with pulse_room(server=server) as room:
        live = room.start(command, stdout=subprocess.PIPE)
        while live.poll() is None and not (folder / "output.wav").exists():
            time.sleep(0.1)
        if virtual_mic and live.poll() is None:
            with open(folder / "heard.raw", "wb") as heard:
                room.start(recorder_command(SOURCE_NAME), stdout=heard)
            room.play(folder / "far.wav", "speaker")
        room.play(folder / "near.wav", "air")
        start_s = time.monotonic()
        for period in range(periods):
            try:
                live.wait(start_s + (period + 0.5) * PERIOD_S - time.monotonic())
            except subprocess.TimeoutExpired:
                memory_mb.append(resident_mb(live.pid))
        summary, _ = live.communicate()
    if live.returncode:
        raise click.ClickException(f"echocfb live ended with exit code {live.returncode}")
    return json.loads(summary), memory_mb


def period_erle_db(folder: Path, period: int) -> float:
    start, stop = ((period * PERIOD_S + time_s) * SAMPLE_RATE for time_s in FAR_ONLY_S)
    mic, output = (
        soundfile.read(folder / name, start=start, stop=stop)[0] for name in ("mic.wav", "output.wav")
    )
    return ratio_db(mic, output)


def check_heard(folder: Path) -> dict[str, bool]:
    """The server can lose audio after we hand it over, and reports none of that to us."""
    output = soundfile.read(folder / "output.wav", dtype="float32")[0]
    tear_frames, share = find_tears(output, np.fromfile(folder / "heard.raw", "<f4"))
    tears_s = [round(frame / SAMPLE_RATE, 2) for frame in tear_frames]
    return {
        f"the call got {share:.1%} bit for bit (at least {MIN_EXACT_SHARE:.0%})": share >= MIN_EXACT_SHARE,
        f"tears in the call's audio, at seconds: {tears_s} (none allowed)": not tears_s,
    }


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--minutes", type=click.IntRange(min=1), default=10, show_default=True)
@click.option("--server", type=click.Choice(SERVERS), default=SERVERS[0], show_default=True)
@click.option("--virtual-mic", is_flag=True, help="Other programs play and record, as in a call.")
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(minutes: int, server: str, virtual_mic: bool, flags: tuple[str, ...]) -> None:
    """Exit with 1 if memory grows, or cancellation or audio is lost. Other FLAGS go to `echocfb live`."""
    if missing := missing_software(server):
        raise click.ClickException(f"not installed: {', '.join(missing)}")
    periods = minutes * 60 // PERIOD_S
    with tempfile.TemporaryDirectory() as name:
        write_conversation(Path(name), periods)
        with measuring_steal() as steal:
            summary, memory_mb = run_live(Path(name), periods, server, virtual_mic, flags)
        erle_db = [period_erle_db(Path(name), period) for period in range(periods)]
        heard_checks = check_heard(Path(name)) if virtual_mic else {}

    print("from (s)  ERLE (dB)  memory (MB)")
    for period in range(periods):
        print(f"{period * PERIOD_S:8} {erle_db[period]:10.1f} {memory_mb[period]:12.1f}")
    median_ms, p999_ms, worst_ms = (summary[f"callback_{which}_ms"] for which in ("median", "p999", "worst"))
    print(f"callback: median {median_ms:.3f} ms, 99.9th percentile {p999_ms:.3f} ms, worst {worst_ms:.3f} ms")
    share = p999_ms / USUAL_BLOCK_MS
    print(f"99.9th percentile: {share:.1%} of a 10 ms block (target: under {TARGET_SHARE_OF_BLOCK:.0%})")
    print(steal)

    growth_mb = max(memory_mb) - memory_mb[0]
    loss_db = erle_db[1] - min(erle_db[1:])  # the first period includes the learning
    checks = {
        f"memory grew by {growth_mb:.1f} MB (at most {MAX_GROWTH_MB})": growth_mb <= MAX_GROWTH_MB,
        f"lowest ERLE {min(erle_db):.1f} dB (at least {ERLE_FLOOR_DB})": min(erle_db) >= ERLE_FLOOR_DB,
        f"settled ERLE fell by {loss_db:.1f} dB (at most {MAX_ERLE_LOSS_DB})": loss_db <= MAX_ERLE_LOSS_DB,
        f"dropouts: {summary['dropouts']} (none allowed)": summary["dropouts"] == 0,
        **heard_checks,
    }
    for text, holds in checks.items():
        print(f"{'pass' if holds else 'FAIL'}: {text}")
    sys.exit(0 if all(checks.values()) else 1)


if __name__ == "__main__":
    main()
