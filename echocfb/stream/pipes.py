"""Reads and writes pipes, sockets and files by descriptor, with no buffer in between."""

import os
import selectors
import stat
import sys

from echocfb.errors import EchoCfbError

READ_BYTES = 1 << 16
# `select` takes no descriptor above 1,023, and the default selector no file. Windows has no `poll`.
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


def open_place(place: str, flags: int) -> int:
    """A descriptor for a path, or for the number of one that the parent process handed down."""
    if not place.isdecimal():
        descriptor = os.open(place, flags | getattr(os, "O_BINARY", 0), 0o666)
    else:
        try:
            os.fstat(descriptor := int(place))
        except (OSError, OverflowError, ValueError):
            raise EchoCfbError(f"descriptor {place} is not open; for a file, write ./{place}") from None
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        raise EchoCfbError(f"{place} is a folder, not a pipe or a file")
    return as_binary(descriptor)


def as_binary(descriptor: int) -> int:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.setmode(descriptor, os.O_BINARY)
    return descriptor


def read_some(descriptor: int, most_bytes: int = READ_BYTES) -> bytes:
    """Wait for at least one byte, or for the end."""
    while True:
        try:
            return os.read(descriptor, most_bytes)
        except BlockingIOError:  # The parent chose that mode, and may rely on it.
            _await(descriptor, selectors.EVENT_READ)
        except ConnectionResetError:
            return b""


def write_all(descriptor: int, data: bytes) -> None:
    """Raises BrokenPipeError if the reader has gone, on every system."""
    left = memoryview(data)
    while left:
        try:
            left = left[os.write(descriptor, left) :]
        except BlockingIOError:
            _await(descriptor, selectors.EVENT_WRITE)
        except OSError as error:
            if isinstance(error, ConnectionError) or (sys.platform == "win32" and _is_pipe(descriptor)):
                raise BrokenPipeError(*error.args) from error
            raise


def _await(descriptor: int, event: int, timeout_s: float | None = None) -> bool:
    with Selector() as selector:
        selector.register(descriptor, event)
        return bool(selector.select(timeout_s))


def _is_pipe(descriptor: int) -> bool:
    return stat.S_ISFIFO(os.fstat(descriptor).st_mode)


class Inlet:
    """A pipe that is never waited for. A named one may have one writer after another."""

    def __init__(self, place: str) -> None:
        self._descriptor = open_place(place, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))

    def read(self, most_bytes: int = READ_BYTES) -> bytes | None:
        """None if nothing has come, and no bytes if there is no writer."""
        if not self._is_ready():
            return None
        try:
            return os.read(self._descriptor, most_bytes)
        except BlockingIOError:  # A new writer has just opened it.
            return None
        except ConnectionResetError:
            return b""

    def _is_ready(self) -> bool:
        if sys.platform != "win32":
            return _await(self._descriptor, selectors.EVENT_READ, timeout_s=0)
        import _winapi
        import msvcrt

        try:  # Windows can select only sockets.
            return bool(_winapi.PeekNamedPipe(msvcrt.get_osfhandle(self._descriptor))[0])
        except OSError:  # A file, or a pipe that has ended: reading will not wait.
            return True
