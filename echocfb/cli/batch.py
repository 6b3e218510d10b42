"""`echocfb batch`: remove the echo from a folder of recordings."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from echocfb.audio.files.batch.pairs import find_pairs
from echocfb.audio.files.signals import unwinding_on_termination
from echocfb.cli.options import canceller_options, channel_options
from echocfb.cli.progress import showing_progress

ANY_FOLDER = click.Path(readable=False, path_type=Path)


@click.command("batch", short_help="Remove the echo from a folder of recordings.")
@click.argument("folder", type=ANY_FOLDER)
@click.option(
    "-o", "--output", type=ANY_FOLDER, required=True, help="Folder for the results and summary.csv."
)
@click.option(
    "-j", "--jobs", type=click.IntRange(min=1), help="Pairs at a time.  [default: one for each core]"
)
@click.option("--force", is_flag=True, help="Also redo the pairs that an earlier run finished.")
@channel_options
@click.option("-q", "--quiet", is_flag=True, help="Print no progress and no summary.")
@canceller_options
def command(folder: Path, output: Path, jobs: int | None, force: bool, quiet: bool, **settings: Any) -> None:
    """Remove the echo from every pair in FOLDER and below it.

    A pair is NAME_mic.wav with NAME_lpb.wav, or NAME/mic.wav with NAME/ref.wav, in any audio format.
    Run the same command again to resume. The exit code is 1 if any pair failed.
    """
    pairs = find_pairs(folder)

    from echocfb.audio.files.batch.folder import cancel_pairs
    from echocfb.audio.files.batch.report import REPORT_NAME, Outcome

    settled = 0

    def announce(outcome: Outcome) -> None:
        nonlocal settled
        settled += 1
        # Through sys.stderr as it is now, which the progress bar redirects to print above itself.
        if outcome.error:
            print(f"Failed: {outcome.pair.name}: {outcome.error}", file=sys.stderr)
        elif outcome.summary and not outcome.resumed:
            for warning in outcome.summary.warnings:
                print(f"Warning: {warning}", file=sys.stderr)
        report(settled, len(pairs))

    with unwinding_on_termination(), showing_progress("Cancelling", "pairs", quiet=quiet) as report:
        report(0, len(pairs))
        outcomes = cancel_pairs(
            pairs,
            output,
            settings,
            worker_count=jobs or _usable_cores(),
            resume=not force,
            on_outcome=announce,
        )
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    resumed = sum(outcome.resumed for outcome in outcomes)
    if not quiet:
        counts = f"{len(pairs) - failed - resumed} cleaned, {resumed} already done, {failed} failed"
        click.echo(f"{counts}. See {click.format_filename(output / REPORT_NAME)}")
    if failed:
        sys.exit(1)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
