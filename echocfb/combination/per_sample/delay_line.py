"""The regressor u: the last `taps` samples of every reference channel, in one unbroken row."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, State, array_of, routine, zeros
from echocfb.compiled.lanes import LANES

Doubles = Annotated[NDArray[np.float64], array_of(np.float64, 1)]

BATCH = 4  # The filters work on this many regressors at once; see filter_bank.py.
# How many samples fit before the regressor has to be moved back to the start of its buffer.
_SLIDE_SAMPLES = 1024
# Anything fainter is stored as zero, so that no product with it is a denormal.
_FAINTEST_SAMPLE = 1e-12


class DelayLine(State):
    """The regressor is `values[end - length : end]`, oldest first, with the channels interleaved.

    A batch of earlier regressors can be read, and a batch of later ones, with zeros for what is to come.
    """

    values: Floats1
    end: int
    first_end: int
    channels: int
    length: int
    padded_length: int  # Whole lanes. The padding is at the old end.
    overlaps: Doubles  # u(i)'u(i - lag)
    energy: float  # |u|^2

    def __init__(self, taps: int, channels: int) -> None:
        self.channels = channels
        self.length = taps * channels
        self.padded_length = -(-self.length // LANES) * LANES
        self.end = self.first_end = self.padded_length + BATCH * channels
        self.values = zeros(self.first_end + (_SLIDE_SAMPLES + BATCH) * channels)
        self.overlaps = np.zeros(BATCH)


@routine
def push(line: DelayLine, reference: np.ndarray, sample: int) -> None:
    """Take in `reference[:, sample]`."""
    values, channels, overlaps = line.values, line.channels, line.overlaps
    if line.end + BATCH * channels >= len(values):
        _slide_back(line)
    end = line.end
    for channel in range(channels):
        new, old = end + channel, end + channel - line.length
        value = reference[channel, sample]
        values[np.uint64(new)] = value if abs(value) > _FAINTEST_SAMPLE else 0.0
        for lag in range(BATCH):
            overlaps[lag] += _product(values, new, lag * channels) - _product(values, old, lag * channels)
    line.end = end + channels
    line.energy = max(overlaps[0], 0.0)


@routine
def _product(values: Floats1, index: int, distance: int) -> float:
    """Exact, in float64. Unsigned indices spare numba its test for negative ones."""
    return np.float64(values[np.uint64(index)]) * np.float64(values[np.uint64(index - distance)])


@routine
def _slide_back(line: DelayLine) -> None:
    values, end, start = line.values, line.first_end, line.end - line.first_end
    for index in range(end):
        values[index] = values[np.uint64(start + index)]
    for index in range(end, len(values)):
        values[np.uint64(index)] = 0.0
    line.end = end
    # Summed afresh, so that rounding errors in the running sums cannot build up.
    for lag in range(BATCH):
        overlap = 0.0
        for index in range(end - line.length, end):
            overlap += _product(values, index, lag * line.channels)
        line.overlaps[lag] = overlap
