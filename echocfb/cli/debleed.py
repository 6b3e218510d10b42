"""`echocfb debleed`: take the other talkers out of each microphone of a conversation."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from echocfb.cli.options import canceller_options, force_option, hiding, parse_numbers
from echocfb.cli.progress import showing_progress
from echocfb.files.signals import unwinding_on_termination

if TYPE_CHECKING:
    from echocfb.files.debleed.cleaning import MicSummary

JSON_FORMAT_VERSION = 1
ANY_PATH = click.Path(readable=False)  # checked on opening, where an error is one line
STARTED_APART_S = 0.05  # less is the sound's way across the room


@hiding("--delay-ms")
@click.command("debleed", short_help="Take the other talkers out of each microphone.")
@click.argument("mics", type=ANY_PATH, nargs=-1, required=True)
@click.option("-o", "--output", "folder", type=ANY_PATH, required=True, help="The folder for the outputs.")
@click.option(
    "--removed",
    type=ANY_PATH,
    metavar="FOLDER",
    help="Also write each input less its output, to hear what went.",
)
@click.option(
    "--track",
    "tracks",
    metavar="N[,N...]",
    multiple=True,
    callback=parse_numbers,
    help="The microphones' tracks in a single file, counted from 1.  [default: all]",
)
@click.option(
    "--channel",
    "channels",
    metavar="N[,N...]",
    multiple=True,
    callback=parse_numbers,
    help="The microphones' channels in a single track, counted from 1.  [default: all]",
)
@click.option("--mix", is_flag=True, help="Also write all the cleaned microphones together, as mix.wav.")
@force_option
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@click.option("-q", "--quiet", is_flag=True, help="Print no progress and no text summary.")
@canceller_options
def command(
    mics: tuple[str, ...],
    folder: str,
    removed: str | None,
    tracks: tuple[int, ...],
    channels: tuple[int, ...],
    mix: bool,
    force: bool,
    as_json: bool,
    quiet: bool,
    options: dict[str, Any],
) -> None:
    """Give each of MICS, the 2 to 8 microphones of a podcast or a meeting, without the others' voices.

    A single file holds them as its tracks, or as its channels. Each output has the name, format, length and
    timing of its input. Gains may differ, and the recorders may have been started apart.
    """
    from echocfb.files.debleed.job import debleed_files

    with unwinding_on_termination(), showing_progress("Cleaning", "s", quiet=quiet) as report:
        results, mix_path = debleed_files(
            mics,
            folder,
            options=options,
            tracks=tracks,
            channels=channels,
            removed_folder=removed,
            mix=mix,
            force=force,
            on_progress=report,
        )
    for warning in dict.fromkeys(warning for _, summary in results for warning in summary.warnings):
        click.echo(f"Warning: {warning}", err=True)
    if as_json:
        records = [{"output": str(output), **asdict(summary)} for output, summary in results]
        mixed = {"mix": str(mix_path)} if mix_path else {}
        click.echo(json.dumps({"format_version": JSON_FORMAT_VERSION, "microphones": records, **mixed}))
    elif not quiet:
        click.echo("\n".join(_line(summary) for _, summary in results))
        click.echo(
            f"Wrote {', '.join(dict.fromkeys(click.format_filename(output) for output, _ in results))}"
        )
        if mix_path:
            click.echo(f"Wrote the mix to {click.format_filename(mix_path)}")
        if removed:
            click.echo(f"Wrote what was removed to {click.format_filename(removed)}")


def _line(summary: "MicSummary") -> str:
    parts = [f"talks for {summary.talking_s:.0f} of {summary.duration_s:.0f} s"]
    if summary.bleed_removed_db is not None:
        parts.append(f"{summary.bleed_removed_db:.1f} dB of bleed removed while silent")
    if summary.started_s is not None and abs(summary.started_s) > STARTED_APART_S:
        order = "after" if summary.started_s > 0 else "before"
        parts.append(f"started {abs(summary.started_s):.2f} s {order} the first")
    return f"{click.format_filename(summary.name)}: {'; '.join(parts)}"
