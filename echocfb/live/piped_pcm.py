"""Raw PCM on standard input, from one writer or, through a named pipe, from one after another."""

import os
import select
import stat
import struct
import sys
import time
from threading import Lock

from echocfb.files.formats.sample_formats import decode
from echocfb.files.paths import STDIN_DESCRIPTOR
from echocfb.files.source import Blocks
from echocfb.stream.framing import Framer, Layout

if sys.platform != "win32":
    import fcntl
    import termios

READ_BYTES = 16_384
NO_WRITER_POLL_S = 0.02  # a pipe that has no writer is always readable, so nothing can wait for the next


class PipedPcm:
    """`blocks` runs in one thread, and another may `drop`."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.lock = Lock()
        self.last_block_is_dropped = False
        self._framer = Framer(Layout(sample_rate, channels, "s16"), "standard input", lambda _torn: None)
        self._read_bytes = self._dropped_bytes = 0  # positions in the stream

    def drop(self) -> None:
        """All that was written so far. Call it with `lock` held."""
        try:
            (unread_bytes,) = struct.unpack("i", fcntl.ioctl(STDIN_DESCRIPTOR, termios.FIONREAD, bytes(4)))
        except OSError:  # a device, which holds nothing
            unread_bytes = 0
        self._dropped_bytes, self.last_block_is_dropped = self._read_bytes + unread_bytes, True

    def blocks(self) -> Blocks:
        outlasts_writers = _is_named_pipe()
        while True:
            if sys.platform != "win32":  # where nothing drops, and so `lock` may be held while waiting
                select.select([STDIN_DESCRIPTOR], [], [])
            with self.lock:
                data, is_dropped = self._read()
            if data is None:
                continue
            if not data and not outlasts_writers:
                return
            if not data:
                self._framer.end()
                time.sleep(NO_WRITER_POLL_S)
                continue
            frames = self._framer.cut(data)
            if not is_dropped:
                yield decode(frames.tobytes(), "PCM_16", frames.shape[1])

    def _read(self) -> tuple[bytes | None, bool]:
        """None if a new writer has come and written nothing yet, when a read would block."""
        if sys.platform != "win32" and not select.select([STDIN_DESCRIPTOR], [], [], 0)[0]:
            return None, False
        stale_bytes = max(self._dropped_bytes - self._read_bytes, 0)
        # os.read returns whatever has come, and holds no lock that the interpreter needs in order to exit.
        data = os.read(STDIN_DESCRIPTOR, min(stale_bytes or READ_BYTES, READ_BYTES))
        self._read_bytes += len(data)
        self.last_block_is_dropped = False
        return data, stale_bytes > 0


def _is_named_pipe() -> bool:
    """The pipes of a shell's `|` are all on one device of their own."""
    status, (ours, other_end) = os.fstat(STDIN_DESCRIPTOR), os.pipe()
    unnamed_device = os.fstat(ours).st_dev
    os.close(ours)
    os.close(other_end)
    return sys.platform != "win32" and stat.S_ISFIFO(status.st_mode) and status.st_dev != unnamed_device
