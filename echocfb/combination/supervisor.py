"""The supervisor: it learns, at every sample, how to mix a fast and a slow filter.

    a += gain * e * (y_fast - y_slow) * f'(a),    mixing weight = f(a)

The gain is `step`, or `step / (p + epsilon)` when normalized, where p follows the power of e.
"""

import math

from echocfb.compiled import State, routine

LOGISTIC, IDENTITY = 0, 1


class SupervisorState(State):
    activation: int
    lowest: float
    highest: float
    step: float
    normalized: bool
    smoothing: float  # The weight of the newest sample in p.
    epsilon: float
    a: float
    error_power: float
    weight: float  # Of the fast filter.


@routine
def supervise(supervisor: SupervisorState, error: float, output_difference: float) -> None:
    """Take one step, given the combined error and the fast output minus the slow one."""
    gain = supervisor.step
    if supervisor.normalized:
        supervisor.error_power += supervisor.smoothing * (error * error - supervisor.error_power)
        gain /= supervisor.error_power + supervisor.epsilon
    logistic = supervisor.activation == LOGISTIC
    slope = supervisor.weight * (1 - supervisor.weight) if logistic else 1.0
    a = min(
        max(supervisor.a + gain * error * output_difference * slope, supervisor.lowest), supervisor.highest
    )
    supervisor.a = a
    supervisor.weight = 1 / (1 + math.exp(-a)) if logistic else a
