"""Flags that the commands share: the canceller's settings, the choice of a file's channels, and --force."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

force_option = click.option(
    "--force", is_flag=True, help="Also replace files that echocfb did not write, or that have changed since."
)


def _parse_steps(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        return tuple(float(step) for step in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0.5,0.05") from None


# Keyed by EchoCanceller's keyword. The canceller holds the defaults and checks the ranges.
_FLAGS = {
    "suppress": click.option(
        "--no-suppress",
        "suppress",
        is_flag=True,
        callback=lambda _context, _option, given: False if given else None,
        help="Give the linear output, without the residual echo suppressor.",
    ),
    "strength": click.option(
        "--strength", type=float, help="Suppression, from 0 (gentle) to 1 (firm).  [default: 0.5]"
    ),
    "denoise": click.option(
        "--denoise",
        is_flag=True,
        callback=lambda _context, _option, given: True if given else None,
        help="Also remove background noise, with or without playback.",
    ),
    "tail_ms": click.option(
        "--tail-ms",
        type=float,
        help="Length of the echo to model.  [default: 256, more if the room needs it]",
    ),
    "delay_ms": click.option(
        "--delay-ms", type=float, help="Fix the delay from reference to echo.  [default: found and followed]"
    ),
    "components": click.option(
        "--components",
        type=click.Choice(["kalman", "nlms", "lms"]),
        help="The adaptive filters to combine.  [default: kalman]",
    ),
    "topology": click.option(
        "--topology",
        type=click.Choice(["feedback", "independent", "leakage", "handover"]),
        help="How the filters share coefficients.  [default: feedback]",
    ),
    "supervisor": click.option(
        "--supervisor", metavar="NAME", help="The rule that mixes the filters.  [default: normalized convex]"
    ),
    "steps": click.option(
        "--steps", metavar="FAST,SLOW", callback=_parse_steps, help="Each filter's step size, fastest first."
    ),
    "cycle_samples": click.option(
        "--cycle-samples", type=int, help="Samples between two feedbacks of the coefficients."
    ),
}


def hiding(flag: str) -> Callable[[click.Command], click.Command]:
    """Leaves a shared flag out of a command's help. The command refuses it, and says why."""

    def hide(command: click.Command) -> click.Command:
        for option in command.params:
            if isinstance(option, click.Option) and flag in option.opts:
                option.hidden = True
        return command

    return hide


def canceller_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command receives `options`: EchoCanceller keywords for the flags given."""

    @wraps(command)
    def with_options(*arguments: Any, **keywords: Any) -> Any:
        values = {keyword: keywords.pop(keyword) for keyword in _FLAGS}
        options = {keyword: value for keyword, value in values.items() if value is not None}
        return command(*arguments, options=options, **keywords)

    for add_flag in reversed(_FLAGS.values()):
        add_flag(with_options)
    return with_options


def parse_numbers(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    try:
        return tuple(int(channel) for text in texts for channel in text.split(","))
    except ValueError:
        raise click.BadParameter("give numbers, such as 2 or 3,4") from None


def channel_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags behind `mic_channels` and `reference_channels`, which are empty if not given."""
    for side, role in (("reference", "reference"), ("mic", "microphone")):
        command = click.option(
            f"--{side}-channel",
            f"{side}_channels",
            metavar="N[,N...]",
            multiple=True,
            callback=parse_numbers,
            help=f"The {role}'s channels in its file, counted from 1.",
        )(command)
    return command
