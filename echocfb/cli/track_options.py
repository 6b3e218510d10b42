"""The flags that choose among a file's audio tracks, and the one that mixes them."""

from collections.abc import Callable
from typing import Any

import click

mix_option = click.option(
    "--mix",
    is_flag=True,
    help="Write both sides together. A video gets that as its first and default audio track.",
)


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
