"""Removes DC and rumble, which no loudspeaker plays and no filter can predict."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats2, State, array_of, routine
from echocfb.dsp.vectors import TINY_AMPLITUDE

# About the steepest second-order filter that stays within 0.25 dB from 100 Hz up.
CORNER_HZ = 72.0
QUALITY = 0.8


class HighPass(State):
    gain: float
    feedback_1: float
    feedback_2: float
    memory: Annotated[NDArray[np.float64], array_of(np.float64, 2)]  # (channel, x1 x2 y1 y2)

    def __init__(self, sample_rate: int, channels: int) -> None:
        k = math.tan(math.pi * CORNER_HZ / sample_rate)
        self.gain = 1 / (1 + k / QUALITY + k * k)
        self.feedback_1 = 2 * (1 - k * k) * self.gain
        self.feedback_2 = (k / QUALITY - 1 - k * k) * self.gain
        self.memory = np.zeros((channels, 4))


@routine
def high_pass(state: HighPass, block: Floats2) -> None:
    """Filter a block in place. Digital silence stays digital silence once the ringing is over."""
    gain, feedback_1, feedback_2, memory = state.gain, state.feedback_1, state.feedback_2, state.memory
    for channel in range(block.shape[0]):
        x1, x2, y1, y2 = memory[channel, 0], memory[channel, 1], memory[channel, 2], memory[channel, 3]
        for n in range(block.shape[1]):
            x = np.float64(block[channel, n])
            y = gain * (x - 2 * x1 + x2) + feedback_2 * y2 + feedback_1 * y1
            block[channel, n] = y
            x1, x2, y1, y2 = x, x1, y, y1
        if abs(y1) + abs(y2) < TINY_AMPLITUDE:
            y1 = y2 = 0.0
        memory[channel, 0], memory[channel, 1], memory[channel, 2], memory[channel, 3] = x1, x2, y1, y2
