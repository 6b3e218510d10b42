"""`echocfb cancel`: remove the echo from one recording."""

import json
import os
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from echocfb.cli.options import canceller_options, channel_options
from echocfb.cli.progress import showing_progress
from echocfb.cli.study_options import study_options
from echocfb.cli.track_options import mix_option, track_options
from echocfb.errors import EchoCfbError
from echocfb.files.outputs import writing_outputs
from echocfb.files.paths import STANDARD_STREAM, AnyPath, is_standard_output
from echocfb.files.signals import unwinding_on_termination
from echocfb.study.log import Study

if TYPE_CHECKING:
    from echocfb.files.summary import Summary

JSON_FORMAT_VERSION = 1
LISTED_PIECES = 6
STEADY_DELAY_MS = 5
ANY_FILE = click.Path(readable=False, allow_dash=True)  # checked on opening, where an error is one line


@click.command("cancel", short_help="Remove the echo from a recording.")
@click.argument("mic", type=ANY_FILE)
@click.argument("reference", type=ANY_FILE, required=False)
@click.option(
    "-o",
    "--output",
    type=ANY_FILE,
    required=True,
    help="Audio: .wav, .flac, .aiff, .ogg, .opus, .mp3 or .m4a. Video: .mkv, .mp4, .mov or .webm.",
)
@click.option(
    "--removed", type=ANY_FILE, help="Also write MIC less the output, to hear whether any voice went."
)
@track_options
@channel_options
@mix_option
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@click.option("-q", "--quiet", is_flag=True, help="Print no progress and no text summary.")
@canceller_options
@study_options
def command(
    mic: str,
    reference: str | None,
    output: str,
    removed: str | None,
    mic_track: int | None,
    reference_track: int | None,
    mic_channels: tuple[int, ...],
    reference_channels: tuple[int, ...],
    mix: bool,
    as_json: bool,
    quiet: bool,
    options: dict[str, Any],
    study: Study | None,
) -> None:
    """Remove from MIC the echo of REFERENCE, which is what the loudspeaker played.

    The output has the rate, length and timing of MIC. If one file holds both, leave out REFERENCE and give
    --mic-track and --reference-track, or --reference-channel. A video output is MIC with only the
    microphone's track replaced. "-" is standard input or output.
    """
    from echocfb.files.pipeline import cancel_files

    outputs: list[AnyPath] = [output, *filter(None, [removed]), *(study.outputs if study else [])]
    is_stdout_taken = any(map(is_standard_output, outputs))
    with (
        unwinding_on_termination(),
        writing_outputs(given=outputs, inputs=[mic, reference or mic, *(study.inputs if study else [])]),
        _advising_with_command(mic, output, mix),
        study.recording() if study else nullcontext((None, None)) as (tap, watch),
        showing_progress("Cancelling", "s", quiet=quiet) as report,
    ):
        summary = cancel_files(
            mic,
            reference,
            output,
            options=options,
            mic_channels=mic_channels,
            reference_channels=reference_channels,
            mic_track=mic_track,
            reference_track=reference_track,
            mix=mix,
            removed_path=removed,
            on_progress=report,
            tap=tap,
            watch=watch,
        )
    for warning in summary.warnings:
        click.echo(f"Warning: {warning}", err=True)
    if as_json:
        record = {"format_version": JSON_FORMAT_VERSION, "output": output, **asdict(summary)}
        if removed:
            record["removed"] = removed
        if study:
            record["study"] = study.summary()
        click.echo(json.dumps(record), err=is_stdout_taken)
    elif not quiet:
        lines = _summary_lines(summary, output, removed) + (study.summary_lines() if study else [])
        click.echo("\n".join(lines), err=is_stdout_taken)


@contextmanager
def _advising_with_command(mic: str, output: str, mix: bool) -> Iterator[None]:
    from echocfb.files.sides.tracks import TracksNotChosenError

    try:
        yield
    except TracksNotChosenError as error:
        quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
        words = ["echocfb", "cancel", mic, *error.flags.split(), *["--mix"] * mix, "-o", output]
        raise EchoCfbError(f"{error.problem} {quoted(words)}") from error


def _shown(path: str) -> str:
    return "standard output" if path == STANDARD_STREAM else click.format_filename(path)


def _summary_lines(summary: "Summary", output: str, removed: str | None) -> list[str]:
    lines = [f"Wrote {_shown(output)}: {summary.duration_s:.1f} s at {summary.sample_rate} Hz"]
    if removed:
        lines.append(f"Wrote what was removed to {_shown(removed)}")
    if summary.erle_db is None:
        return [*lines, f"Echo removed (ERLE): no figure, since {summary.absent['erle_db']}"]
    lines.append(
        f"Echo removed (ERLE), local voice included: {summary.overall_db:.1f} dB of the whole recording, "
        f"{summary.erle_db:.1f} dB during playback"
    )
    if summary.far_only_erle_db is None:
        lines.append(f"While only the far end talks: no figure, since {summary.absent['far_only_erle_db']}")
    else:
        lines.append(
            f"While only the far end talks ({summary.far_only_s:.1f} s): {summary.far_only_erle_db:.1f} dB"
        )
    if summary.delay_range_ms:
        least_ms, most_ms = summary.delay_range_ms
        varied = (
            f" at the end ({least_ms:.0f} to {most_ms:.0f} ms in all)"
            if most_ms - least_ms > STEADY_DELAY_MS
            else ""
        )
        drift = f", clock drift {summary.drift_ppm:+.0f} ppm" if round(summary.drift_ppm or 0) else ""
        lines.append(f"Delay: {summary.delay_ms:.0f} ms{varied}{drift}")
    pieces = summary.alignment
    if len(pieces) == 1:
        ahead_s = pieces[0]["reference_start_s"] - pieces[0]["start_s"]
        lines.append(
            f"Lined up: the reference was moved {abs(ahead_s):.2f} s {'earlier' if ahead_s > 0 else 'later'}"
        )
    elif pieces:
        starts = ", ".join(f"{piece['start_s']:.1f}" for piece in pieces[:LISTED_PIECES])
        more = ", ..." if len(pieces) > LISTED_PIECES else ""
        lines.append(f"Lined up: in {len(pieces)} pieces, from {starts}{more} s")
    return lines
