"""Subtracts the echo estimate, but never so much of it that the signal gets louder."""

import math

import numpy as np

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.vectors import TINY_POWER, copy, dot

SMOOTHING = 0.25  # Per block.
# A voice correlates with the estimate by chance, so a little more energy must be allowed.
ALLOWED_EXCESS = 0.1


class Subtraction(State):
    errors: Floats1  # The last two blocks of the linear output.
    ramp: Floats1
    share: float
    mic_energy: float
    echo_energy: float
    cross_energy: float

    def __init__(self, block_samples: int) -> None:
        self.errors = zeros(2 * block_samples)
        self.ramp = np.minimum(np.arange(1, block_samples + 1, dtype=np.float32) * 4 / block_samples, 1)


@routine
def subtract(state: Subtraction, mic: Floats1, echo: Floats1, trusted: bool) -> None:
    block, mic_energy = len(mic), dot(mic, mic)
    state.mic_energy += SMOOTHING * (mic_energy + TINY_POWER - state.mic_energy)
    state.echo_energy += SMOOTHING * (dot(echo, echo) + TINY_POWER - state.echo_energy)
    state.cross_energy += SMOOTHING * (dot(mic, echo) + TINY_POWER - state.cross_energy)
    # The largest share s for which |mic - s echo|^2 <= (1 + excess) |mic|^2.
    root = math.sqrt(state.cross_energy**2 + ALLOWED_EXCESS * state.mic_energy * state.echo_energy)
    share = min((state.cross_energy + root) / state.echo_energy, 1.0) if trusted else 0.0
    if mic_energy <= block * TINY_POWER:
        share = state.share = 0.0
    copy(state.errors[block:], state.errors[:block])
    for n in range(0, block, LANES):
        gliding = load(state.ramp, n) * (share - state.share) + state.share
        store(state.errors, block + n, load(mic, n) - load(echo, n) * gliding)
    state.share = share
