"""`echocfb batch`: remove the echo from a folder of recordings."""

import os
import sys
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import click

from echocfb.cli.options import canceller_options, channel_options
from echocfb.cli.progress import showing_progress
from echocfb.cli.track_options import mix_option, track_options
from echocfb.files.batch.pairs import REPORT_NAME, survey
from echocfb.files.signals import unwinding_on_termination

ANY_FOLDER = click.Path(readable=False, path_type=Path)


@click.command("batch", short_help="Remove the echo from a folder of recordings.")
@click.argument("folder", type=ANY_FOLDER)
@click.option(
    "-o", "--output", type=ANY_FOLDER, required=True, help="Folder for the results and summary.csv."
)
@click.option(
    "-j", "--jobs", type=click.IntRange(min=1), help="Pairs at a time.  [default: one for each core]"
)
@click.option(
    "--force",
    is_flag=True,
    help="Redo finished pairs, and replace files that were edited or are not echocfb's.",
)
@click.option(
    "--cluster",
    "address",
    metavar="ADDRESS",
    help="Run on the Dask cluster whose scheduler has this address.",
)
@track_options
@channel_options
@mix_option
@click.option("-q", "--quiet", is_flag=True, help="Print no progress and no summary.")
@canceller_options
def command(
    folder: Path, output: Path, jobs: int | None, force: bool, address: str | None, quiet: bool, **flags: Any
) -> None:
    """Remove the echo from every pair in FOLDER and below it.

    A pair is NAME_mic.wav with NAME_lpb.wav, or NAME/mic.wav with NAME/ref.wav, in any audio format.
    With --mic-track and --reference-track, or --reference-channel, a single file may hold both sides.
    Run the same command again to resume. The exit code is 1 if any pair failed.
    """
    # Without the flags that were not given: the journal knows finished work by its settings.
    settings = {
        keyword: value for keyword, value in flags.items() if value is not None and value is not False
    }
    has_tracks = "mic_track" in settings or "reference_track" in settings
    has_channels = bool(settings["mic_channels"] or settings["reference_channels"])
    found = survey(folder, output, has_tracks=has_tracks, has_channels=has_channels)
    pairs = found.pairs

    from echocfb.files.batch.cluster import Cluster
    from echocfb.files.batch.folder import cancel_pairs
    from echocfb.files.batch.report import Outcome

    settled = 0

    def announce(outcome: Outcome) -> None:
        nonlocal settled
        settled += 1
        # Through sys.stderr as it is now, which the progress bar redirects to print above itself.
        if outcome.error:
            print(f"Failed: {outcome.pair.name}: {outcome.error}", file=sys.stderr)
        elif outcome.summary and not outcome.resumed:
            for warning in outcome.summary.warnings:
                _warn(warning)
        report(settled, len(pairs))

    with (
        unwinding_on_termination(),
        nullcontext() if address is None else closing(Cluster(address, jobs, _warn)) as cluster,
        showing_progress("Cancelling", "pairs", quiet=quiet) as report,
    ):
        if cluster and not quiet and not cluster.thread_count():
            click.echo("The cluster has no workers yet; its jobs wait for one.", err=True)
        report(0, len(pairs))
        outcomes = cancel_pairs(
            pairs,
            output,
            settings,
            worker_count=jobs or _usable_cores(),
            force=force,
            on_outcome=announce,
            cluster=cluster,
        )
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    resumed = sum(outcome.resumed for outcome in outcomes)
    if not quiet:
        if found.passed_over:
            click.echo(_passed_over_line(found.passed_over))
        counts = f"{len(pairs) - failed - resumed} cleaned, {resumed} already done, {failed} failed"
        click.echo(f"{counts}. See {click.format_filename(output / REPORT_NAME)}")
    if failed:
        sys.exit(1)


def _warn(warning: str) -> None:
    print(f"Warning: {warning}", file=sys.stderr)


def _passed_over_line(paths: list[Path]) -> str:
    example = click.format_filename(paths[0])
    if len(paths) == 1:
        return f"1 file passed over, as part of no pair: {example}"
    return f"{len(paths)} files passed over, as part of no pair, such as {example}"


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
