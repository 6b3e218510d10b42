"""Memory that is set aside now, and costs nothing until it is written to."""

import math
import mmap
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Allocate = Callable[..., NDArray[Any]]  # `zeros` or `reserved`.


def reserved(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros in pages of their own. The heap would clear small arrays, which makes them resident."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if sys.platform == "win32":
        pages = mmap.mmap(-1, size_bytes)
    else:
        pages = mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE)  # A forked process gets its own copy.
    if sys.platform == "linux":
        with suppress(OSError):  # A kernel without huge pages refuses.
            pages.madvise(mmap.MADV_NOHUGEPAGE)  # One write would make its neighbours resident too.
    return np.ndarray(shape, dtype, pages)
