"""Why a run ends. Any thread may end it, and the first reason stands."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum

from echocfb.errors import EchoCfbError

SIGNAL_REASONS = {"SIGINT": "interrupted", "SIGTERM": "terminated", "SIGHUP": "the terminal closed"}


class ExitCode(IntEnum):
    """From sysexits.h, and the shell's 128 plus the signal's number."""

    DONE = 0
    BAD_INPUT = 1
    DEVICE_LOST = 69
    INTERNAL_ERROR = 70
    WRITE_FAILED = 74
    PIPE_CLOSED = 141


@dataclass(frozen=True)
class Reason:
    text: str
    exit_code: int


class Ending:
    """Takes no lock, so callbacks and signal handlers can use it."""

    def __init__(self) -> None:
        self._reasons: dict[str, Reason] = {}

    @property
    def reason(self) -> Reason | None:
        """A failure while the files are completed overrules a run that had ended well."""
        return self._reasons.get("stopped") or self._reasons.get("done")

    def end(self, text: str, exit_code: int) -> None:
        self._reasons.setdefault("stopped" if exit_code else "done", Reason(text, int(exit_code)))

    def end_on_error(self, place: str, error: BaseException) -> None:
        if isinstance(error, EchoCfbError):
            self.end(str(error), ExitCode.BAD_INPUT)
        else:
            detail = str(error).partition("\n")[0]
            self.end(f"internal error in {place}: {type(error).__name__}: {detail}", ExitCode.INTERNAL_ERROR)

    def start_thread(self, name: str, work: Callable[[], None]) -> threading.Thread:
        """A thread whose failure ends the run. A daemon, as it may be stuck on a pipe at the end."""

        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self.end_on_error(name, error)

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        return thread

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Turn the signals into reasons, so that none of them can cut the closing of a file short."""
        texts = {
            getattr(signal, name): text for name, text in SIGNAL_REASONS.items() if hasattr(signal, name)
        }
        before = {}
        for number in texts:
            if number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:
                continue  # under nohup
            before[number] = signal.signal(number, lambda got, _frame: self.end(texts[got], 128 + got))
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
