"""Check that `echocfb cancel` scales from 6 minutes to an hour: `python -m tools.long_files`.

The pair repeats one generated minute, so that its second and last minutes are equally hard. The clocks
drift, which by default takes the lag below zero after ten minutes.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click

SHORT_MINUTES, LONG_MINUTES = 6, 60
MAX_MEMORY_RATIO = 1.1
MAX_TIME_RATIO = 11.0
MAX_LOSS_DB = 1.0
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def write_pair(folder: Path, minutes: int, sample_rate: int, drift_ppm: float) -> None:
    import soxr

    from echocfb.files.formats.writer import create_audio
    from echocfb.study.evaluation.scenes import make_scene

    scene = make_scene(1, sample_rate=sample_rate, seconds=60, far_talk=[(0, 59)])
    mic_clock = soxr.ResampleStream(sample_rate, sample_rate * (1 + drift_ppm * 1e-6), 1, quality="VHQ")
    with (
        create_audio(folder / "mic.wav", sample_rate, 1, "FLOAT") as write_mic,
        create_audio(folder / "ref.wav", sample_rate, 1, "FLOAT") as write_reference,
    ):
        for minute in range(minutes):
            write_mic(mic_clock.resample_chunk(scene.mic, last=minute == minutes - 1))
            write_reference(scene.reference)


def erle_by_minute_db(folder: Path, sample_rate: int) -> list[float]:
    import soundfile

    from echocfb.study.evaluation.levels import ratio_db

    mic, output = (soundfile.blocks(folder / name, 60 * sample_rate) for name in ("mic.wav", "out.wav"))
    return [
        ratio_db(*minute) for minute in zip(mic, output, strict=True) if len(minute[0]) > 30 * sample_rate
    ]


def run_echocfb(command: str, *arguments: str | Path) -> tuple[float, float]:
    """The command's CPU seconds and peak resident megabytes."""
    run = subprocess.Popen([sys.executable, "-m", "echocfb", command, "--quiet", *map(str, arguments)])
    _, status, usage = os.wait4(run.pid, 0)
    run.returncode = os.waitstatus_to_exitcode(status)
    if run.returncode:
        raise click.ClickException(f"echocfb {command} ended with exit code {run.returncode}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * BYTES_PER_RSS_UNIT / 1e6


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--sample-rate", default=16_000, show_default=True)
@click.option("--drift-ppm", default=-100.0, show_default=True)
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(sample_rate: int, drift_ppm: float, flags: tuple[str, ...]) -> None:
    """FLAGS go to `echocfb cancel`. The exit code is 1 if a limit is missed."""
    costs = {}
    # Audio is handled in another process, because a child's peak memory starts at its parent's.
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as aside,
    ):
        for minutes in (1, SHORT_MINUTES, LONG_MINUTES):  # the first run compiles the kernels
            aside.submit(write_pair, Path(name), minutes, sample_rate, drift_ppm).result()
            mic, reference, output = (Path(name, f"{stem}.wav") for stem in ("mic", "ref", "out"))
            costs[minutes] = run_echocfb("cancel", mic, reference, "-o", output, *flags)
        erles_db = aside.submit(erle_by_minute_db, Path(name), sample_rate).result()
    (short_s, short_mb), (long_s, long_mb) = costs[SHORT_MINUTES], costs[LONG_MINUTES]
    memory_ratio, time_ratio = long_mb / short_mb, long_s / short_s
    second_db, last_db, worst_db = erles_db[1], erles_db[-1], min(erles_db[1:])
    checks = [
        (
            memory_ratio <= MAX_MEMORY_RATIO,
            f"memory: {short_mb:.0f} and {long_mb:.0f} MB, x{memory_ratio:.3f}",
        ),
        (time_ratio <= MAX_TIME_RATIO, f"CPU time: {short_s:.1f} and {long_s:.1f} s, x{time_ratio:.1f}"),
        (
            worst_db >= second_db - MAX_LOSS_DB,
            f"ERLE: second minute {second_db:.1f} dB, last {last_db:.1f} dB, worst since {worst_db:.1f} dB",
        ),
    ]
    for holds, line in checks:
        click.echo(f"{'ok  ' if holds else 'FAIL'} {line}")
    click.echo(f"ERLE by minute: {' '.join(f'{erle_db:.1f}' for erle_db in erles_db)}")
    sys.exit(not all(holds for holds, _ in checks))


if __name__ == "__main__":
    main()
