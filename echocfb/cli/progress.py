"""Progress on standard error: a bar on a terminal, an occasional line elsewhere, nothing for a short job."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import click

BAR_AFTER_S = 1.0
LINE_EVERY_S = 3.0  # at first; the lines thin out, so that a long job does not flood a log

Report = Callable[[float, float | None], None]


@contextmanager
def showing_progress(label: str, unit: str, *, quiet: bool = False) -> Iterator[Report]:
    """Yield a function to call with the amount done and the total, if known."""
    on_terminal = sys.stderr.isatty()
    started_s: float | None = None
    due_s = BAR_AFTER_S if on_terminal else LINE_EVERY_S
    update_bar: Report | None = None

    def report(done: float, total: float | None) -> None:
        nonlocal started_s, due_s, update_bar
        started_s = started_s or time.monotonic()  # from the first report, which leaves out compiling
        elapsed_s = time.monotonic() - started_s
        if quiet or elapsed_s < due_s:
            return
        if on_terminal:
            update_bar = update_bar or stack.enter_context(_bar(label, unit))
            update_bar(done, total)
        else:
            click.echo(f"{label}: {_amount(done, total, unit)}", err=True)
            due_s = 1.25 * elapsed_s + LINE_EVERY_S

    with ExitStack() as stack:
        yield report


@contextmanager
def _bar(label: str, unit: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    # Without markup, since a name may hold brackets. Standard output may be carrying audio.
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=f"{label}: {_amount(done, total, unit)}"
        )


def _amount(done: float, total: float | None, unit: str) -> str:
    if not total or done > total:
        return f"{done:.0f} {unit}"
    return f"{done:.0f} of {total:.0f} {unit} ({done / total:.0%})"
