"""The regressor u: the last `taps` samples of every reference channel, in one unbroken row."""

import numpy as np

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES

# How many samples fit before the regressor has to be moved back to the start of its buffer.
_SLIDE_SAMPLES = 512
# Anything fainter is stored as zero, so that no product with it is a denormal.
_FAINTEST_SAMPLE = 1e-12


class DelayLine(State):
    """The regressor is `values[end - length : end]`, oldest first, with the channels interleaved."""

    values: Floats1
    end: int
    channels: int
    length: int
    padded_length: int  # Whole lanes. The padding is at the old end.
    energy: float  # |u|^2

    def __init__(self, taps: int, channels: int) -> None:
        self.channels = channels
        self.length = taps * channels
        self.end = self.padded_length = -(-self.length // LANES) * LANES
        self.values = zeros(self.padded_length + _SLIDE_SAMPLES * channels)


@routine
def push(line: DelayLine, reference: np.ndarray, sample: int) -> None:
    """Take in `reference[:, sample]`. The regressor before it stays readable, one frame earlier."""
    values = line.values
    if line.end + line.channels > len(values):
        _slide_back(line)
    end, energy = line.end, line.energy
    for channel in range(line.channels):
        new: float = np.float64(reference[channel, sample])
        new = new if abs(new) > _FAINTEST_SAMPLE else 0.0
        old = np.float64(values[end + channel - line.length])
        values[end + channel] = new
        energy += new * new - old * old
    line.end = end + line.channels
    line.energy = max(energy, 0.0)


@routine
def _slide_back(line: DelayLine) -> None:
    values, start = line.values, line.end - line.padded_length
    for index in range(line.padded_length):
        values[index] = values[start + index]
    line.end = line.padded_length
    # Summed afresh, so that rounding errors in the running sum cannot build up.
    energy = 0.0
    for index in range(line.end - line.length, line.end):
        energy += np.float64(values[index]) ** 2
    line.energy = energy
