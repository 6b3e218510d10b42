"""Subtracts the echo estimate, but never so much of it that the signal gets louder."""

import math

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.vectors import TINY_POWER, copy, dot
from echocfb.dsp.windows import quick_ramp

SMOOTHING = 0.25  # Per block.
# A voice correlates with the estimate by chance, so a little more energy must be allowed.
ALLOWED_EXCESS = 0.06
VANISHED_EXCESS = 5.0


class Subtraction(State):
    errors: Floats1  # The last two blocks of the linear output.
    ramp: Floats1
    share: float
    mic_energy: float
    echo_energy: float
    cross_energy: float

    def __init__(self, block_samples: int) -> None:
        self.errors = zeros(2 * block_samples)
        self.ramp = quick_ramp(block_samples)


@routine
def _largest_share(echo_energy: float, cross_energy: float, excess_energy: float) -> float:
    """The largest s up to 1 for which |mic - s echo|^2 <= |mic|^2 + excess."""
    return min((cross_energy + math.sqrt(cross_energy**2 + excess_energy * echo_energy)) / echo_energy, 1.0)


@routine
def subtract(state: Subtraction, mic: Floats1, echo: Floats1, trusted: bool) -> None:
    block, errors = len(mic), state.errors
    mic_energy, echo_energy = dot(mic, mic) + TINY_POWER, dot(echo, echo) + TINY_POWER
    cross_energy = dot(mic, echo) + TINY_POWER
    # An error far above the microphone is no chance: the echo has vanished, and the past is no guide.
    vanished = echo_energy - 2 * cross_energy > VANISHED_EXCESS * mic_energy
    smoothing = 1.0 if vanished else SMOOTHING
    state.mic_energy = (1 - smoothing) * state.mic_energy + smoothing * mic_energy
    state.echo_energy = (1 - smoothing) * state.echo_energy + smoothing * echo_energy
    state.cross_energy = (1 - smoothing) * state.cross_energy + smoothing * cross_energy
    share = trusted * _largest_share(state.echo_energy, state.cross_energy, ALLOWED_EXCESS * state.mic_energy)
    if mic_energy <= block * TINY_POWER:
        share = 0.0
    previous_share = share if vanished else state.share
    copy(errors[block:], errors[:block])
    for n in range(0, block, LANES):
        gliding = load(state.ramp, n) * (share - previous_share) + previous_share
        store(errors, block + n, load(mic, n) - load(echo, n) * gliding)
    state.share = share
