"""Follows the drift between the loudspeaker's clock and the microphone's.

If the echo arrives t samples later than estimated, the error spectrum is E = -i w t Y. That gives a
measurement of t in every block, with a known variance, and a two-state Kalman filter turns the
measurements into a timing correction and a drift rate.
"""

from functools import cache

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine
from echocfb.compiled.lanes import LANES, conjugate, imaginary, load, load_complex, power, splat, total
from echocfb.dsp.vectors import TINY_POWER

# Times are in blocks, so a rate is a plain ratio, and the constants hold at every sample rate.
INITIAL_RATE_VARIANCE = 1e-8  # (100 ppm) squared
RATE_WANDER_VARIANCE = 1e-13  # Per block.
TIMING_WANDER_VARIANCE = 1e-9  # Per block: jitter, and a device that moves.
MAX_TIMING_VARIANCE = 1e-5  # Beyond this, E = -i w t Y no longer holds.
# The filters absorb part of any drift, so a wrong rate can look certain. Corrections that keep
# pointing one way give it away, and make the rate uncertain again.
BIAS_SMOOTHING = 0.01  # Per block.
BIAS_WANDER_VARIANCE = 1e-10
MAX_RATE = 1.5e-3
# Bins and blocks are far from independent, so a measurement is worth less than it seems.
MEASUREMENT_WORTH = 0.05


@cache
def _frequencies(bins: int) -> Floats1:
    return aligned(np.pi * (np.arange(bins) + 0.5))


class Drift(State):
    omega: Floats1  # Radians per block.
    rate: float  # Growth of the delay per unit of time.
    timing_variance: float
    covariance: float
    rate_variance: float
    bias: float  # The mean of the normalized innovations.

    def __init__(self, bins: int) -> None:
        self.omega = _frequencies(bins)
        self.rate_variance = INITIAL_RATE_VARIANCE


@routine
def follow_drift(drift: Drift, estimate: Floats2, error: Floats2, error_weight: Floats1) -> float:
    """How much to lengthen the delay over the next block, in blocks.

    `error_weight` is the inverse of each bin's expected error power.
    """
    evidence = information = splat(0)
    for k in range(0, len(drift.omega), LANES):
        y, omega = load_complex(estimate, k), load(drift.omega, k)
        weight = load(error_weight, k) * omega
        evidence -= weight * imaginary(load_complex(error, k) * conjugate(y))
        information += weight * omega * power(y)
    precision = MEASUREMENT_WORTH * 0.5 * total(information) + TINY_POWER
    shrink = 1 / (1 + precision * drift.timing_variance)
    innovation = MEASUREMENT_WORTH * total(evidence) * shrink
    drift.bias += BIAS_SMOOTHING * (innovation / (precision * shrink) ** 0.5 + TINY_POWER - drift.bias)
    correction = drift.timing_variance * innovation
    drift.rate = min(max(drift.rate + drift.covariance * innovation, -MAX_RATE), MAX_RATE)
    drift.rate_variance -= drift.covariance**2 * precision * shrink
    drift.covariance *= shrink
    drift.timing_variance *= shrink
    if drift.timing_variance < MAX_TIMING_VARIANCE:
        drift.timing_variance += 2 * drift.covariance + drift.rate_variance + TIMING_WANDER_VARIANCE
        drift.covariance += drift.rate_variance
        drift.rate_variance += RATE_WANDER_VARIANCE + BIAS_WANDER_VARIANCE * drift.bias**2
    return drift.rate + min(max(correction, -MAX_RATE), MAX_RATE)


@routine
def inflate_timing_variance(drift: Drift) -> None:
    """After a jump in the delay, let the timing settle without disturbing the rate."""
    drift.timing_variance = MAX_TIMING_VARIANCE
    drift.covariance = 0.0
