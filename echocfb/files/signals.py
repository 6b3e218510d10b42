"""Lets a terminated process remove its partial output, as an interrupted one does."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

TERMINATING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _unwind(number: int, _frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Signals that are ignored, as under nohup, stay ignored."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    fatal = [
        number
        for number in TERMINATING_SIGNALS
        if on_main_thread and signal.getsignal(number) == signal.SIG_DFL
    ]
    for number in fatal:
        signal.signal(number, _unwind)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
