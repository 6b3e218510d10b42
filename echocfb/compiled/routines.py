"""Marks functions for compiling, without importing the compiler."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class Routine:
    def __init__(self, function: Callable[..., Any], is_inlined: bool) -> None:
        self.function, self.is_inlined = function, is_inlined

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    @cached_property
    def _numba_type_(self) -> Any:
        from echocfb.compiled.compiler.routines import routine_type

        return routine_type(self.function, self.is_inlined)


def routine(function: Function) -> Function:
    """Let compiled code call a function, with positional arguments. From Python it runs uncompiled.

    It must not allocate or raise.
    """
    return cast(Function, Routine(function, is_inlined=False))


def inlined(function: Function) -> Function:
    """A routine that is copied into each caller whatever its size, so that constant arguments shape it."""
    return cast(Function, Routine(function, is_inlined=True))


def kernel(function: Function) -> Function:
    """Let a test or a tool call routines with any arguments. Unlike `precompiled`, this imports numba."""
    from echocfb.compiled.compiler.jit import cached_jit

    return cast(Function, cached_jit(function))
