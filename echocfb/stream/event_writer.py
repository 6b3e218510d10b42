"""Writes events as lines of JSON, from a thread of its own, so that their reader cannot hold the audio up."""

import json
import os
import queue
import stat
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from echocfb.files.atomic import replacing
from echocfb.stream.pipes import open_place, write_all

FORMAT_VERSION = 1
MAX_WAITING_EVENTS = 10_000
PATIENCE_S = 2.0  # At the end, for a reader that takes nothing.


class EventWriter:
    """An earlier file of that name stays as it is until `begin`, and so do the events."""

    def __init__(self, place: str, warn: Callable[[str], None]) -> None:
        self._place, self._warn = place, warn
        # Opening a named pipe waits for its reader. On Windows it does not, and a look at one connects.
        would_wait = os.name != "nt" and not place.isdecimal() and Path(place).is_fifo()
        self._descriptor = None if would_wait else self._open()
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._has_dropped = False
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._must_replace = not place.isdecimal() and _is_file_with_content(self._descriptor)
        if not self._must_replace:
            self._thread.start()

    def begin(self) -> None:
        """The run has started well. The new file then grows in place, to be read as events come."""
        if self._must_replace and self._descriptor is not None:
            os.close(self._descriptor)
            with replacing(self._place):
                pass
            self._descriptor, self._must_replace = self._open(), False
            self._thread.start()

    def write(self, event: str, time_s: float, **fields: Any) -> None:
        if self._lines.qsize() < MAX_WAITING_EVENTS:
            record = {"format_version": FORMAT_VERSION, "event": event, "time_s": round(time_s, 4), **fields}
            self._lines.put(json.dumps(record).encode() + b"\n")
        elif not self._has_dropped and self._thread.is_alive():
            self._has_dropped = True
            self._warn("the events are not being read, so some are dropped")

    def close(self) -> None:
        """Wait for as long as the reader makes progress."""
        self._lines.put(b"")
        waiting = -1
        while self._thread.is_alive() and waiting != self._lines.qsize():
            waiting = self._lines.qsize()
            self._thread.join(PATIENCE_S)
        if self._thread.is_alive():
            self._warn("the last events were not read")

    def _open(self) -> int:
        return open_place(self._place, os.O_WRONLY | os.O_CREAT)

    def _drain(self) -> None:
        try:
            descriptor = self._open() if self._descriptor is None else self._descriptor
            while line := self._lines.get():
                write_all(descriptor, line)
        except OSError as error:
            self._warn(f"no more events can be written ({error.strerror}); the audio goes on")


def _is_file_with_content(descriptor: int | None) -> bool:
    if descriptor is None:
        return False
    status = os.fstat(descriptor)
    return stat.S_ISREG(status.st_mode) and status.st_size > 0
