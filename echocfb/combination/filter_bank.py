"""The coefficients of transversal filters that share one regressor.

An update w += gain * u is not applied at once. The gain waits in `pending` until the next
sample's outputs are computed, so one pass over the coefficients does both.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.combination.delay_line import DelayLine
from echocfb.compiled import Floats1, Floats2, State, array_of, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, store, total

Doubles = Annotated[NDArray[np.float64], array_of(np.float64, 1)]


class FilterBank(State):
    line: DelayLine
    count: int
    weights: Floats2  # A row for each filter, fastest first, laid out like the regressor.
    pending: Doubles
    outputs: Doubles
    real_taps: Floats1  # Zero for the padding in the first lanes, one for the rest.

    def __init__(self, count: int, taps: int, channels: int) -> None:
        self.line = DelayLine(taps, channels)
        self.count = count
        rows = count + count % 2  # Filters run two at a time.
        self.weights = zeros(rows, self.line.padded_length)
        self.pending = np.zeros(rows)
        self.outputs = np.zeros(rows)
        self.real_taps = (np.arange(LANES) >= self.line.padded_length - self.line.length).astype(np.float32)


@routine
def update_and_filter(bank: FilterBank) -> None:
    """Apply the pending updates along the previous regressor, and filter the current one."""
    weights, values, length = bank.weights, bank.line.values, bank.line.padded_length
    now = bank.line.end - length
    before = now - bank.line.channels
    for row in range(0, bank.count, 2):
        first_gain, second_gain = splat(bank.pending[row]), splat(bank.pending[row + 1])
        first_sum = second_sum = splat(0.0)
        mask = load(bank.real_taps, 0)
        for k in range(0, length, LANES):
            previous, current = load(values, before + k), load(values, now + k)
            if k == 0:
                previous = previous * mask
            first = load(weights, (row, k)) + first_gain * previous
            second = load(weights, (row + 1, k)) + second_gain * previous
            store(weights, (row, k), first)
            store(weights, (row + 1, k), second)
            first_sum += first * current
            second_sum += second * current
        bank.outputs[row], bank.outputs[row + 1] = total(first_sum), total(second_sum)
        bank.pending[row] = bank.pending[row + 1] = 0.0


@routine
def blend(bank: FilterBank, target: int, source: int, share: float) -> None:
    """w_target = share * w_source + (1 - share) * w_target, leaving out the pending updates."""
    weights = bank.weights
    for k in range(0, weights.shape[1], LANES):
        kept = load(weights, (target, k))
        store(weights, (target, k), kept + (load(weights, (source, k)) - kept) * share)


@routine
def copy_filter(bank: FilterBank, target: int, source: int) -> None:
    weights = bank.weights
    for k in range(0, weights.shape[1], LANES):
        store(weights, (target, k), load(weights, (source, k)))
    bank.pending[target] = bank.pending[source]


@routine
def clear(bank: FilterBank) -> None:
    weights = bank.weights
    for row in range(len(weights)):
        bank.pending[row] = bank.outputs[row] = 0.0
        for k in range(0, weights.shape[1], LANES):
            store(weights, (row, k), splat(0.0))


@routine
def move_taps_earlier(bank: FilterBank, samples: int) -> None:
    """Apply the pending updates, then shift every filter. Taps that enter are zero."""
    line, weights = bank.line, bank.weights
    first, stop = line.padded_length - line.length, line.padded_length
    shift = samples * line.channels
    for row in range(bank.count):
        for k in range(first, stop):
            weights[row, k] += bank.pending[row] * line.values[line.end - stop + k]
        bank.pending[row] = 0.0
        for offset in range(line.length):
            k = stop - 1 - offset if shift > 0 else first + offset  # Read each tap before writing it.
            weights[row, k] = weights[row, k - shift] if first <= k - shift < stop else 0.0
