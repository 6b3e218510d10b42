"""Activation functions: how a supervisor's state `a` becomes the mixing weight."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from echocfb.errors import EchoCfbError

_CHECKED_POINTS = 64
_BISECTIONS = 60


@dataclass(frozen=True)
class Activation:
    """A strictly increasing function, its two derivatives, and the range `a` is clipped to."""

    value: Callable[[float], float]
    slope: Callable[[float], float]
    curvature: Callable[[float], float]
    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not -math.inf < self.lower < self.upper < math.inf:
            raise EchoCfbError(
                f"an activation needs finite limits, lower below upper, not {self.lower} and {self.upper}"
            )
        spacing = (self.upper - self.lower) / _CHECKED_POINTS
        if not all(self.slope(self.lower + spacing * point) > 0 for point in range(_CHECKED_POINTS + 1)):
            raise EchoCfbError(
                "an activation's slope must be positive over its range, or the supervisor stalls"
            )
        if not self.value(self.lower) <= 0.5 <= self.value(self.upper):
            raise EchoCfbError(
                "an activation must pass through 0.5, the mixing weight a supervisor starts at"
            )

    @property
    def start(self) -> float:
        """The state at which both components weigh the same."""
        below, above = self.lower, self.upper
        for _ in range(_BISECTIONS):
            middle = (below + above) / 2
            if self.value(middle) == 0.5:
                break
            below, above = (middle, above) if self.value(middle) < 0.5 else (below, middle)
        return middle


def _logistic(a: float) -> float:
    return 1 / (1 + math.exp(-a))


def _logistic_slope(a: float) -> float:
    weight = _logistic(a)
    return weight * (1 - weight)


def _logistic_curvature(a: float) -> float:
    weight = _logistic(a)
    return weight * (1 - weight) * (1 - 2 * weight)


# Named functions, because lambdas cannot be pickled.
def _identity(a: float) -> float:
    return a


def _one(a: float) -> float:
    return 1.0


def _zero(a: float) -> float:
    return 0.0


CONVEX = Activation(_logistic, _logistic_slope, _logistic_curvature, lower=-4.0, upper=4.0)
AFFINE = Activation(_identity, _one, _zero, lower=-0.25, upper=1.2)
