"""Feeds PulseAudio's pipe source, which hands each block on as it comes and so needs no buffer of ours."""

import math
import os
import struct
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

IS_POSSIBLE = sys.platform == "linux"  # elsewhere a pipe cannot be made large enough
if IS_POSSIBLE:
    import fcntl
    import termios

PIPE_BYTES = 1 << 20  # the most that Linux grants by default
UNREAD_S = 0.15  # a server that reads nothing for this long has no listener; less could be a stall
SERVER_READ_BYTES = 4096
SAMPLE_BYTES = 4


def can_carry(channels: int) -> bool:
    """The server aborts if one of its reads ends inside a frame."""
    return IS_POSSIBLE and SERVER_READ_BYTES % (SAMPLE_BYTES * channels) == 0


def is_fed(path: Path) -> bool:
    """Whether a living process has a `PipeFeed` on it."""
    try:
        PipeFeed(path).close()
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


class PipeFeed:
    """The server reads only while a program records, and that program must not get old audio first."""

    def __init__(self, path: Path) -> None:
        self._pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        try:
            fcntl.flock(self._pipe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        except OSError:
            self.close()
            raise
        self._left_bytes = 0  # in the pipe after the last write
        self._unread_since_s = -math.inf

    def write(self, frames: np.ndarray, now_s: float) -> None:
        """Never waits."""
        (unread_bytes,) = struct.unpack("i", fcntl.ioctl(self._pipe, termios.FIONREAD, bytes(4)))
        if unread_bytes < self._left_bytes:
            self._unread_since_s = math.inf
        else:
            self._unread_since_s = min(self._unread_since_s, now_s)
        # A write that does not fit would be cut in mid-frame, so half the pipe is kept free.
        if now_s - self._unread_since_s > UNREAD_S or unread_bytes > PIPE_BYTES // 4:
            with suppress(BlockingIOError):
                os.read(self._pipe, unread_bytes)
            unread_bytes = 0
        data = frames[-(PIPE_BYTES // 16 // frames.shape[1]) :].astype("<f4").tobytes()
        self._left_bytes = unread_bytes + os.write(self._pipe, data)

    def rest(self) -> None:
        """Take back what nobody has read, which the next listener must not hear."""
        with suppress(BlockingIOError):
            os.read(self._pipe, PIPE_BYTES)
        self._left_bytes = 0

    def close(self) -> None:
        pipe, self._pipe = self._pipe, -1
        os.close(pipe)
