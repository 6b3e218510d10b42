"""The flags that choose among a file's audio tracks."""

from collections.abc import Callable
from typing import Any

import click


def track_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags behind `mic_track` and `reference_track`, which are None if not given."""
    for side, role in (("reference", "reference"), ("mic", "microphone")):
        command = click.option(
            f"--{side}-track",
            metavar="N",
            type=int,
            help=f"The {role}'s track in its file, counted from 1 among the audio tracks.",
        )(command)
    return command
