"""Marks functions for compiling, without importing the compiler."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])


class Routine:
    def __init__(self, function: Callable[..., Any], is_inlined: bool) -> None:
        self.function, self.is_inlined = function, is_inlined

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    @cached_property
    def _numba_type_(self) -> Any:
        from echocfb.compiled.compiler.routines import routine_type

        return routine_type(self.function, lambda _: self.function, self.is_inlined)


class _Choice:
    def __init__(self, routines: tuple[Any, ...]) -> None:
        self._functions = {
            next(iter(get_type_hints(each.function).values())): each.function for each in routines
        }

    def __call__(self, state: Any, *arguments: Any) -> Any:
        return self._functions[type(state)](state, *arguments)

    @cached_property
    def _numba_type_(self) -> Any:
        from echocfb.compiled.compiler.routines import routine_type

        return routine_type(self, lambda kinds: self._functions[kinds[0].state_class], False)


def routine(function: Function) -> Function:
    """Let compiled code call a function, with positional arguments. From Python it runs uncompiled.

    It must not allocate or raise.
    """
    return cast(Function, Routine(function, is_inlined=False))


def inlined(function: Function) -> Function:
    """A routine that is copied into each caller whatever its size, so that constant arguments shape it."""
    return cast(Function, Routine(function, is_inlined=True))


def by_state(*routines: Callable[..., Any]) -> Callable[..., Any]:
    """One name for several routines. The compiler chooses by the class of the first argument, a state."""
    return _Choice(routines)


def kernel(function: Function) -> Function:
    """Let a test or a tool call routines with any arguments. Unlike `precompiled`, this imports numba."""
    from echocfb.compiled.compiler.jit import cached_jit

    return cast(Function, cached_jit(function))
