"""The compiled functions that the product calls. Loading one takes LLVM's loader, and not numba."""

import ctypes
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from llvmlite import binding

from echocfb.compiled import store
from echocfb.compiled.state import State, address_of
from echocfb.compiled.targets import best_cpu, family, target_machine

Argument = TypeVar("Argument", bound=State)

_KEEPING_GIL = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)
_RELEASING_GIL = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_loading = threading.Lock()


class Precompiled(Generic[Argument]):
    def __init__(self, function: Callable[[Argument], None]) -> None:
        self._function = function
        self._loader: Any = None  # It owns the code's memory.
        self._address = 0

    def bind(self, state: Argument, *, releases_gil: bool) -> Callable[[], None]:
        """Load or compile the function now, and return a call of it that keeps `state` alive."""
        with _loading:
            self._address = self._address or self._load()
        function_type = _RELEASING_GIL if releases_gil else _KEEPING_GIL
        call: Any = partial(function_type(self._address), ctypes.c_void_p(address_of(state)))
        call.state = state
        return call

    def store_for(self, cpu: str) -> Path | None:
        """Compile unless that is done. Returns the code's folder, or None if there is nowhere to write."""
        if stored := store.fetch(self._name(cpu)):
            return stored[1]
        return store.keep(self._name(cpu), self._build(cpu)) if store.can_keep() else None

    def _name(self, cpu: str) -> str:
        return f"{self._function.__name__}.{family()}.{cpu}"

    def _build(self, cpu: str) -> bytes:
        from echocfb.compiled.compiler.objects import build_object

        return build_object(self._function, cpu)

    def _load(self) -> int:
        cpu = best_cpu()
        if stored := store.fetch(self._name(cpu)):
            code = stored[0]
        else:
            _say("compiling, once. `echocfb compile` does it ahead of time.")
            code = self._build(cpu)
            if not store.keep(self._name(cpu), code):
                _say("found nowhere to keep the result, so every start will compile. Set NUMBA_CACHE_DIR.")
        self._loader = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine(cpu))
        self._loader.add_object_file(binding.ObjectFileRef.from_data(code))
        self._loader.finalize_object()
        return self._loader.get_function_address(self._function.__name__)


def precompiled(function: Callable[[Argument], None]) -> Precompiled[Argument]:
    """Make a routine of one annotated `State` callable from Python. `echocfb compile` must list it."""
    return Precompiled(function)


def _say(message: str) -> None:
    if sys.stderr is not None:
        print(f"echocfb: {message}", file=sys.stderr, flush=True)
