"""Checks of the arguments that the theorems and the filters have in common."""

import math
from collections.abc import Iterable
from itertools import pairwise
from numbers import Integral, Real

from echocfb.errors import EchoCfbError


def check_number(name: str, value: object, *, zero_allowed: bool = False) -> float:
    """Return `value` as a float if it is finite and positive."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan  # type: ignore[arg-type]
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        wanted = "zero or a positive number" if zero_allowed else "a positive number"
        raise EchoCfbError(f"{name} must be {wanted}, not {value!r}")
    return number


def check_count(name: str, value: object) -> int:
    """Return `value` as an int if it is a whole number from 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise EchoCfbError(f"{name} must be a whole number from 1, not {value!r}")
    return int(value)


def check_steps(steps: object) -> tuple[float, ...]:
    """Return the components' step sizes: one number, or several that decrease."""
    listed = steps if isinstance(steps, Iterable) and not isinstance(steps, str) else [steps]
    sizes = tuple(check_number("each step", step) for step in listed)
    if not sizes:
        raise EchoCfbError("steps is empty: give one step for each component filter")
    if any(fast <= slow for fast, slow in pairwise(sizes)):
        raise EchoCfbError(f"steps must decrease, fastest filter first, not {sizes}")
    return sizes
