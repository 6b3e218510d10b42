"""The flags of `echocfb cancel` that log what the filters do."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from echocfb.study.log import Study

_HELP = {
    "log": "Write ERLE, mixing weight, delay, and EMSE beside its prediction, to a CSV file.",
    "plot": "Draw the recording before and after, and that log, as .png, .svg or .pdf.",
    "echo": "The true echo in MIC, which makes the EMSE exact.",
    "echo_path": "The true impulse response, as an audio file: exact EMSE, and Theorem 2.",
}


def study_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command receives `study`, which is None if none of them is given."""

    @wraps(command)
    def with_study(*arguments: Any, **keywords: Any) -> Any:
        paths = {name: keywords.pop(name) for name in _HELP}
        return command(*arguments, study=Study(**paths) if any(paths.values()) else None, **keywords)

    any_file = click.Path(readable=False, path_type=Path)  # Checked on opening, where an error is one line.
    for name, text in reversed(_HELP.items()):
        click.option(f"--{name.replace('_', '-')}", type=any_file, help=text)(with_study)
    return with_study
