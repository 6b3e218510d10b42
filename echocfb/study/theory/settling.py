"""Theorem 1: where a combination with coefficient feedback settles.

With feedback the combination behaves as one LMS filter whose step is the mix of its components'
steps, and the supervisor moves that step as near the best one as its activation allows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from echocfb.combination.activation import CONVEX, Activation
from echocfb.combination.checks import check_count, check_number, check_steps
from echocfb.errors import EchoCfbError

# An equivalent step this far below the slowest component's is zero but for rounding.
_VANISHED_STEP_RATIO = 1e-9


@dataclass(frozen=True)
class SteadyState:
    """The settled EMSE, the equivalent step and mixing weight that give it, and their optima.

    The optima ignore the activation's range. The mixing weights are None unless there are
    exactly two components.
    """

    emse: float
    step: float
    optimal_step: float
    mixing_weight: float | None
    optimal_mixing_weight: float | None


def equivalent_step(steps: Sequence[float], mixing_weights: float | Sequence[float]) -> float:
    """The step of the one filter that a combination amounts to.

    A hierarchy has a weight for each component but the last: its share against all slower ones.
    """
    sizes = check_steps(steps)
    weights = list(mixing_weights) if hasattr(mixing_weights, "__iter__") else [mixing_weights]
    if len(weights) != len(sizes) - 1:
        raise EchoCfbError(f"{len(sizes)} steps need {len(sizes) - 1} mixing weights, not {len(weights)}")
    step = sizes[-1]
    for faster, weight in zip(sizes[-2::-1], weights[::-1], strict=True):
        step += weight * (faster - step)
    return step


def steady_state(
    steps: float | Sequence[float],
    *,
    taps: int,
    input_variance: float,
    noise_variance: float,
    walk_variance: float = 0.0,
    components: str = "lms",
    activation: Activation = CONVEX,
) -> SteadyState:
    """Theorem 1 for `lms` or `nlms` components, or for a lone filter if there is one step.

    Each tap of the true path takes a random step of `walk_variance` at every sample, so
    Tr(Q) = taps * walk_variance and Tr(Ru) = taps * input_variance.
    """
    sizes = check_steps(steps)
    taps = check_count("taps", taps)
    input_trace = taps * check_number("input_variance", input_variance)
    walk_trace = taps * check_number("walk_variance", walk_variance, zero_allowed=True)
    noise = check_number("noise_variance", noise_variance, zero_allowed=True)
    step_scale, noise_scale = _as_lms(components, taps, input_trace)
    noise *= noise_scale
    if sizes[0] * step_scale * input_trace >= 2:
        limit = 2 / (step_scale * input_trace)
        raise EchoCfbError(f"step {sizes[0]:g} is unstable: Theorem 1 needs steps below {limit:.4g} here")

    optimal_step = _optimal_lms_step(input_trace, walk_trace, noise) / step_scale
    smallest, largest = (
        equivalent_step(sizes, [activation.value(limit)] * (len(sizes) - 1))
        for limit in (activation.lower, activation.upper)
    )
    step = min(max(optimal_step, smallest), largest)
    if step < _VANISHED_STEP_RATIO * sizes[-1]:
        raise EchoCfbError(
            "Theorem 1 does not apply: on a fixed path this activation lets the equivalent step "
            "reach zero, and the supervisor's variance then sets the EMSE; use transient()"
        )
    mu = step * step_scale
    emse = (mu * input_trace * noise + walk_trace / mu) / (2 - mu * input_trace)
    if len(sizes) != 2:
        return SteadyState(emse, step, optimal_step, None, None)
    fast, slow = sizes
    return SteadyState(
        emse, step, optimal_step, (step - slow) / (fast - slow), (optimal_step - slow) / (fast - slow)
    )


def _as_lms(components: str, taps: int, input_trace: float) -> tuple[float, float]:
    """Factors on the step and on the noise that turn these components into LMS filters."""
    if components == "lms":
        return 1.0, 1.0
    if components != "nlms":
        raise EchoCfbError(f"Theorem 1 covers lms and nlms components, not {components!r}")
    if taps < 3:
        raise EchoCfbError("Theorem 1 needs at least 3 taps for nlms: with fewer, E[1/|u|^2] is infinite")
    # NLMS divides by |u|^2, and for white Gaussian input Tr(Ru) E[1/|u|^2] = M / (M - 2).
    return 1 / input_trace, taps / (taps - 2)


def _optimal_lms_step(input_trace: float, walk_trace: float, noise: float) -> float:
    if walk_trace == 0:
        return 0.0
    # The paper's root with its numerator rationalised, which stays exact as the noise vanishes.
    product = input_trace * walk_trace
    return 2 * walk_trace / (product + math.sqrt(product**2 + 4 * noise * product))
