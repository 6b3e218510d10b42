"""The supervisor's kernel: it learns, at every sample, how to mix a fast and a slow filter.

    a += gain * e * (y_fast - y_slow) * f'(a),    mixing weight = f(a)

The activation f arrives as a table of cubics, so one compiled kernel serves any function.
"""

from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.combination.activation import Activation
from echocfb.combination.rules import NORMALIZED_CONVEX, Supervisor, resolve_rule
from echocfb.compiled import State, aligned, array_of, routine
from echocfb.errors import EchoCfbError

# Enough to follow the logistic function to 1e-9, and its slope to 1e-7.
_PIECES = 256
# Keeps the error's power clear of denormals in digital silence.
_POWER_FLOOR = 1e-30


class SupervisorState(State):
    cubics: Annotated[NDArray[np.float64], array_of(np.float64, 2)]  # (piece, power of the offset)
    pieces_per_unit: float
    lowest: float
    highest: float
    step: float
    normalized: bool
    smoothing: float  # The weight of the newest sample in the error's power.
    epsilon: float
    a: float
    error_power: float
    weight: float  # Of the fast filter.
    slope: float


def make_supervisor(rule: object, default: Supervisor = NORMALIZED_CONVEX) -> SupervisorState:
    """Start a supervisor at equal weights. The arguments are those of `resolve_rule`."""
    settings = resolve_rule(rule, default)
    if not isinstance(settings, Supervisor):
        raise EchoCfbError("the vss rule needs components='lms'")
    activation = settings.activation
    start = activation.start
    return SupervisorState(
        cubics=_tabulate(activation),
        pieces_per_unit=_PIECES / (activation.upper - activation.lower),
        lowest=activation.lower,
        highest=activation.upper,
        step=settings.step,
        normalized=bool(settings.normalized),
        smoothing=settings.beta,
        epsilon=settings.epsilon,
        a=start,
        weight=activation.value(start),
        slope=activation.slope(start),
    )


@lru_cache(maxsize=8)
def _tabulate(activation: Activation) -> NDArray[np.float64]:
    """Hermite cubics that meet the function's value and slope at every knot."""
    knots, spacing = np.linspace(activation.lower, activation.upper, _PIECES + 1, retstep=True)
    values = np.array([activation.value(knot) for knot in knots])
    slopes = np.array([activation.slope(knot) for knot in knots]) * spacing
    rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
    cubics = [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    return aligned(np.column_stack(cubics), np.float64)


@routine
def supervise(supervisor: SupervisorState, error: float, output_difference: float) -> None:
    """Take one step, given the combined error and the fast output minus the slow one."""
    gain = supervisor.step
    if supervisor.normalized:
        power = supervisor.error_power
        supervisor.error_power = power + supervisor.smoothing * (error * error + _POWER_FLOOR - power)
        gain /= supervisor.error_power + supervisor.epsilon
    move_to(supervisor, supervisor.a + gain * error * output_difference * supervisor.slope)


@routine
def move_to(supervisor: SupervisorState, a: float) -> None:
    """Set the state, within its range, and the weight that follows from it."""
    a = a if a > supervisor.lowest else supervisor.lowest  # NaN too, which must not index the table.
    a = a if a < supervisor.highest else supervisor.highest
    position = (a - supervisor.lowest) * supervisor.pieces_per_unit
    piece = np.uint64(min(int(position), _PIECES - 1))
    t = position - piece
    cubics = supervisor.cubics
    c0, c1, c2, c3 = cubics[piece, 0], cubics[piece, 1], cubics[piece, 2], cubics[piece, 3]
    supervisor.a = a
    supervisor.weight = c0 + t * (c1 + t * (c2 + t * c3))
    supervisor.slope = (c1 + t * (2 * c2 + 3 * t * c3)) * supervisor.pieces_per_unit
