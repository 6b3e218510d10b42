"""Gains above 8 kHz, where the network does not look.

What is unwanted there comes and goes with what the network removes just below. Its share of that is
learned while nobody talks, and whatever then stands above it under a voice is the voice's.
"""

import math

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, store, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import TINY_POWER
from echocfb.suppression.bands import BANDED_BINS
from echocfb.suppression.voice import Voice

TOP_BINS = 4 * LANES  # 6 to 8 kHz.
SMOOTHING = BLOCK_S / 2.0
# The network also removes some of a voice, so more removal than usual is no proof of more echo.
MOST_RISE = 2.0


class HighBand(State):
    unwanted: Floats1  # The smoothed power without a voice, for each vector of bins.
    removed: float  # What the network took from the top bins meanwhile.

    def __init__(self, bins: int) -> None:
        self.unwanted = zeros(bins // LANES)


@routine
def extend_gains(state: HighBand, voice: Voice, powers: Floats1, gains: Floats1) -> None:
    """Fill `gains` from 8 kHz up. They are never lower than those just below."""
    top_gains = taken = splat(0)
    for k in range(BANDED_BINS - TOP_BINS, BANDED_BINS, LANES):
        gain = load(gains, k)
        top_gains += gain
        taken += (1 - gain * gain) * load(powers, k)
    top_gain, removed = total(top_gains) / TOP_BINS, total(taken) + TINY_POWER
    smoothing = SMOOTHING * (1 - voice.presence) * (1 - voice.possibility) ** 4
    state.removed += smoothing * (removed - state.removed) + TINY_POWER
    for k in range(BANDED_BINS, len(gains), LANES):
        power, index = total(load(powers, k)) + TINY_POWER, k // LANES
        state.unwanted[index] += smoothing * (power - state.unwanted[index]) + TINY_POWER
        unwanted = state.unwanted[index] * min(removed / state.removed, MOST_RISE)
        own_gain = math.sqrt(voice.presence * max(1 - unwanted / power, 0.0))
        store(gains, k, splat(max(top_gain, own_gain)))
