"""Time `echocfb batch --cluster` on 1,000 and on 10,000 short pairs: `python -m tools.many_pairs`.

The pairs are so short that what is measured is the cost of a job, not of cancelling. The cluster is local.
"""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click

from tools.long_files import run_echocfb
from tools.servers.local_cluster import local_cluster

SAMPLE_RATE = 8_000
PAIR_S = 0.25


def write_pairs(folder: Path, count: int) -> None:
    import soundfile

    from echocfb.study.evaluation.scenes import make_scene

    scene = make_scene(21, sample_rate=SAMPLE_RATE, seconds=2)
    folder.mkdir()
    for side, samples in (("mic", scene.mic), ("ref", scene.reference)):
        soundfile.write(folder / f"0_{side}.wav", samples[scene.span(0.5, 0.5 + PAIR_S)], SAMPLE_RATE)
        content = (folder / f"0_{side}.wav").read_bytes()
        for number in range(1, count):
            (folder / f"{number}_{side}.wav").write_bytes(content)


@click.command()
@click.option("--workers", default=2, show_default=True)
@click.argument("counts", nargs=-1, type=int)
def main(workers: int, counts: tuple[int, ...]) -> None:
    """COUNTS are numbers of pairs."""
    # Audio is handled in another process, because a child's peak memory starts at its parent's.
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as aside,
        local_cluster(workers) as cluster,
    ):
        for run, count in enumerate((20 * workers, *(counts or (1_000, 10_000)))):
            pairs, results = Path(name, f"in{run}"), Path(name, f"out{run}")
            aside.submit(write_pairs, pairs, count).result()
            started_s = time.monotonic()
            cpu_s, peak_mb = run_echocfb("batch", pairs, "-o", results, "--cluster", cluster.address)
            elapsed_s = time.monotonic() - started_s
            if sum(name.endswith(".wav") for name in os.listdir(results)) != count:
                raise click.ClickException("some outputs are missing")
            if run:  # the first loads the kernels
                click.echo(
                    f"{count} pairs: {elapsed_s:.0f} s; the parent: {cpu_s:.1f} s of CPU, {peak_mb:.0f} MB"
                )


if __name__ == "__main__":
    main()
