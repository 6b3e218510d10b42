"""Random access to all of a stream that can be read only once, in flat memory."""

import io
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from echocfb.errors import EchoCfbError
from echocfb.files.source import BLOCK_FRAMES, Blocks

IN_MEMORY_BYTES = 1 << 20


class Spool:
    """As `Tape`, but it forgets nothing: what has been read waits in a temporary file."""

    def __init__(self, blocks: Iterable[np.ndarray], columns: int, dtype: DTypeLike = np.float32) -> None:
        self.columns = columns
        self._blocks, self._dtype = iter(blocks), np.dtype(dtype)
        self._row_bytes = columns * self._dtype.itemsize
        self._end = 0
        self._file: IO[bytes] = io.BytesIO()
        with suppress(OSError):  # on a read-only system, memory has to do
            self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=tempfile.gettempdir())  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def rows_from(self, start: int, at_most: int) -> int:
        """How many of the rows asked for lie before the stream's end."""
        while self._end < start + at_most and (block := next(self._blocks, None)) is not None:
            try:
                self._file.seek(self._end * self._row_bytes)
                self._file.write(block.astype(self._dtype).tobytes())
                self._file.flush()
            except OSError as error:
                raise EchoCfbError(
                    f"cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror or error}; "
                    "set TMPDIR to another folder"
                ) from error
            self._end += len(block)
        return max(0, min(at_most, self._end - start))

    def blocks(self) -> Blocks:
        start = 0
        while rows := self.rows_from(start, BLOCK_FRAMES):
            yield self.read(start, rows)
            start += rows

    def read(self, start: int, rows: int) -> np.ndarray:
        """A float32 (rows, columns) copy, with zeros before the start and after the end."""
        stretch = np.zeros((rows, self.columns), np.float32)
        first, last = max(start, 0), start + self.rows_from(start, rows)
        if first < last:
            self._file.seek(first * self._row_bytes)
            stored = np.frombuffer(self._file.read((last - first) * self._row_bytes), self._dtype)
            stretch[first - start : last - start] = stored.reshape(-1, self.columns)
        return stretch
