"""`echocfb stream`: raw samples in, raw samples out."""

import math
import os
import re
from contextlib import suppress
from typing import Any

import click

from echocfb.cli.options import canceller_options

_FORMATS = click.Choice(["s16", "f32"])
_STANDARD_NAMES = {"-": "0", "/dev/stdin": "0", "/dev/stdout": "1", "/dev/stderr": "2"}


def _check_place(_context: click.Context, _option: click.Parameter, place: str | None) -> str | None:
    """A descriptor's name gives way to its number, so that the file behind it is not opened afresh."""
    if place is None:
        return None
    place = _STANDARD_NAMES.get(place, place)
    if number := re.fullmatch(r"(?:/dev/fd/|/proc/self/fd/)?0*([0-9]+)", place):
        place = number[1]
    if place in ("0", "1"):
        raise click.BadParameter("standard input and output carry the microphone; give another pipe")
    return place


def _place_option(flag: str, help: str) -> Any:
    return click.option(f"--{flag}", f"{flag}_place", metavar="PIPE", callback=_check_place, help=help)


@click.command("stream")
@click.option("--rate", "sample_rate", type=int, required=True, help="Of the input and the output, in Hz.")
@click.option(
    "--format",
    "sample_format",
    type=_FORMATS,
    default="s16",
    show_default=True,
    help="Little-endian 16-bit integers or 32-bit floats.",
)
@click.option("--mic-channels", type=int, default=1, show_default=True, help="How many, first in a frame.")
@click.option("--reference-channels", type=int, default=1, show_default=True, help="How many follow them.")
@_place_option("reference", "Take the reference from here, at its own pace, and not from standard input.")
@click.option("--reference-rate", type=int, help="Of that pipe, in Hz.  [default: --rate]")
@click.option("--reference-format", type=_FORMATS, help="Of that pipe.  [default: --format]")
@_place_option("control", "Take commands from here: the line `flush` drops the queued reference.")
@_place_option("events", "Write events here, as lines of JSON. 2 is standard error.")
@click.option(
    "--stats-every-s",
    type=float,
    default=1.0,
    show_default=True,
    help="Seconds of audio between `stats` events; 0 for none.",
)
@click.option(
    "--mic-delay-ms", type=float, help="Hold the microphone back, for a late reference.  [default: 0]"
)
@canceller_options
def command(mic_delay_ms: float | None, **flags: Any) -> None:
    """Clean raw audio from standard input as it comes, for a program in any language.

    Each frame of the input holds the microphone's channels, then the reference's. Each is answered at once
    with a frame of the cleaned microphone. A PIPE is a path, or the number of an open descriptor.

    \b
      arecord -t raw -r 16000 -c 2 -f S16_LE | echocfb stream --rate 16000 > clean.raw
    """
    from echocfb.stream.session import INPUT, OUTPUT, Session, StreamSettings

    if mic_delay_ms is not None:
        flags["options"]["mic_delay_ms"] = mic_delay_ms
    settings = StreamSettings(**flags)
    needing_reference = (settings.reference_rate, settings.reference_format, settings.control_place)
    if settings.reference_place is None and any(value is not None for value in needing_reference):
        raise click.UsageError("--reference-rate, --reference-format and --control need --reference")
    if not 0 <= settings.stats_every_s < math.inf:
        raise click.BadParameter("give a number of seconds from 0 up", param_hint="--stats-every-s")
    # To Windows, the null device is a terminal too.
    if os.name != "nt" and (os.isatty(INPUT) or os.isatty(OUTPUT)):
        raise click.UsageError("standard input and output carry raw audio, so neither can be a terminal")
    Session(settings, _warn).run()


def _warn(message: str) -> None:
    # In one write, since events may share standard error.
    with suppress(OSError):
        os.write(2, f"Warning: {message}\n".encode())
