"""numba's own compiling and caching, for the kernels of tests and tools."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from echocfb.compiled.compiler import lanes  # noqa: F401  (numba must know its operators before it types a kernel)
from echocfb.compiled.compiler.routines import FAST_MATH
from echocfb.compiled.store import build_digest, checks_bounds


def cached_jit(function: Callable[..., Any]) -> Any:
    dispatcher: Any = numba.njit(fastmath=FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # Nowhere to write.
        dispatcher.enable_caching()
        # numba watches only the file that defines the function, not those of its callees.
        cache_file = dispatcher._cache._cache_file
        cache_file._source_stamp = (cache_file._source_stamp, build_digest(), checks_bounds())
    return dispatcher
