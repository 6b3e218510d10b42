"""The compiled functions that the product calls. Loading one takes LLVM's loader, and not numba."""

import ctypes
import re
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from llvmlite import binding

from echocfb.compiled import store
from echocfb.compiled.state import State, address_of
from echocfb.compiled.targets import best_cpu, family, linker_machine, target_machine
from echocfb.errors import EchoCfbError

Argument = TypeVar("Argument", bound=State)

_loading = threading.Lock()


class Precompiled(Generic[Argument]):
    def __init__(self, function: Callable[[Argument], None]) -> None:
        self._function = function
        self._checks_bounds = store.checks_bounds()
        self._loader: Any = None  # It owns the code's memory.
        self._address = 0

    def bind(self, state: Argument, *, releases_gil: bool) -> Callable[[], None]:
        """Load or compile the function now, and return a call of it that keeps `state` alive."""
        with _loading:
            self._address = self._address or self._load()
        convention = ctypes.CFUNCTYPE if releases_gil else ctypes.PYFUNCTYPE
        function = convention(ctypes.c_char_p if self._checks_bounds else None)(self._address)
        # ctypes passes a reference as it is. Declaring the argument would have it converted in every call.
        call: Any = partial(function, ctypes.byref(ctypes.c_char.from_address(address_of(state))))
        if self._checks_bounds:
            call = partial(_raise_failure, call)
        call.state, call.precompiled = state, self
        return call

    def store_for(self, cpu: str) -> Path | None:
        """Compile unless that is done. Returns the code's folder, or None if there is nowhere to write."""
        if stored := store.fetch(self._name(family(), cpu), _say):
            return stored[1]
        if not store.can_keep():
            return None
        _say(f"compiling {self._describe(cpu)}.")
        return store.keep(self._name(family(), cpu), self._build(target_machine(cpu)))

    def linkable_object(self, triple: str, cpu: str, symbol: str) -> bytes:
        """An object file for a C compiler, which defines `void symbol(void *state)`."""
        if self._checks_bounds:
            raise EchoCfbError("only Python can report an index out of bounds; unset NUMBA_BOUNDSCHECK")
        name = self._name(triple, cpu, symbol)
        if stored := store.fetch(name, _say):
            return stored[0]
        _say(f"compiling {self._describe(cpu)}, to link on {triple}.")
        code = self._build(linker_machine(triple, cpu), symbol)
        store.keep(name, code)
        return code

    def _name(self, *target: str) -> str:
        return ".".join(["-".join([self._function.__name__, *["checked"] * self._checks_bounds]), *target])

    def _describe(self, cpu: str) -> str:
        """By the first phrase of its docstring, or of its module's."""
        function = self._function
        summary = function.__doc__ or sys.modules[function.__module__].__doc__ or function.__name__
        phrase = re.split(r"[,:.\n]", summary)[0]
        checks = " with bounds checks" if self._checks_bounds else ""
        return f"{phrase[:1].lower()}{phrase[1:]}{checks} ({cpu})"

    def _build(self, machine: Any, symbol: str | None = None) -> bytes:
        from echocfb.compiled.compiler.objects import build_object

        return build_object(
            self._function, machine, symbol or self._function.__name__, for_linker=bool(symbol)
        )

    def _load(self) -> int:
        _require_executable_memory()
        cpu = best_cpu()
        name = self._name(family(), cpu)
        if stored := store.fetch(name, _say):
            code = stored[0]
        else:
            _say(f"compiling {self._describe(cpu)}, once. `echocfb compile` does it ahead of time.")
            code = self._build(target_machine(cpu))
            if not store.keep(name, code):
                _say("found nowhere to keep the result, so every start will compile. Set NUMBA_CACHE_DIR.")
        self._loader = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine(cpu))
        self._loader.add_object_file(binding.ObjectFileRef.from_data(code))
        self._loader.finalize_object()
        return self._loader.get_function_address(self._function.__name__)


def precompiled(function: Callable[[Argument], None]) -> Precompiled[Argument]:
    """Make a routine of one annotated `State` callable from Python. `echocfb compile` must list it."""
    return Precompiled(function)


def _require_executable_memory() -> None:
    """LLVM's loader does not notice a refusal, and the first call would crash."""
    try:
        binding.check_jit_execution()
    except OSError as error:
        raise EchoCfbError(
            "this process may not make memory executable, so it cannot load echocfb's machine code. Lift the "
            "rule (systemd's MemoryDenyWriteExecute, SELinux's execmem), or link what `echocfb export` writes"
        ) from error


def _raise_failure(call: Callable[[], bytes | None]) -> None:
    if culprit := call():
        raise IndexError(f"an index is out of bounds, or shapes differ, in {culprit.decode()}")


def _say(message: str) -> None:
    if sys.stderr is not None:
        print(f"echocfb: {message}", file=sys.stderr, flush=True)
