"""Compiling kernels with numba, and caching the result."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import types

from echocfb.compiled.routines import FAST_MATH, Function

# numba's own annotations describe an intrinsic's definition, not how kernels call it.
intrinsic: Any = numba.extending.intrinsic

_KERNEL_FOLDERS = {"compiled", "dsp", "alignment", "combination", "suppression", "engine"}


@cache
def source_digest() -> str:
    """A hash of every file that can end up in a kernel."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name in _KERNEL_FOLDERS or path.name == "limits.py" or b"echocfb.compiled" in source:
            digest.update(source)
    return digest.hexdigest()


def kernel(function: Function) -> Function:
    """Compile a function that Python or other kernels call, and cache it on disk."""
    dispatcher: Any = numba.njit(fastmath=FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(function)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # Nowhere to write: compile at every start instead.
        return cast(Function, dispatcher)
    # numba watches only the file that defines the function, not those of its callees.
    dispatcher._cache._cache_file._source_stamp = source_digest()
    return cast(Function, dispatcher)


def entry_point(function: Any, *example_arguments: object) -> Callable[..., Any]:
    """Compile or load a kernel now, and return a callable that skips the type dispatch.

    Later arguments must have the examples' types: nothing checks them.
    """
    signature = tuple(numba.typeof(argument) for argument in example_arguments)
    if signature not in function.overloads:
        with numba.core.event.install_listener("numba:run_pass", _CompileNotice()):
            function.compile(signature)
    return function.overloads[signature].entry_point


class _CompileNotice(numba.core.event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    said = False

    def on_start(self, event: numba.core.event.Event) -> None:
        if not self.said and sys.stderr is not None and "echocfb." in event.data["module"]:
            self.said = True
            print("echocfb: compiling for this CPU; later runs start at once.", file=sys.stderr, flush=True)

    def on_end(self, event: numba.core.event.Event) -> None:
        pass


@intrinsic
def _release_gil(typing_context: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        thread = context.get_python_api(builder).save_thread()
        return builder.ptrtoint(thread, context.get_value_type(types.intp))

    return types.intp(), build


@intrinsic
def _take_gil(typing_context: Any, thread: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        api = context.get_python_api(builder)
        api.restore_thread(builder.inttoptr(arguments[0], api.voidptr))
        return context.get_dummy_value()

    return types.none(types.intp), build


# For kernels that let other threads run during long calls only: `take_gil(release_gil())`.
release_gil: Callable[[], int] = _release_gil
take_gil: Callable[[int], None] = _take_gil
