"""The coefficients of transversal filters that share one regressor.

The filters adapt at every sample, w += gain * u, but the stored coefficients are brought up to date
only once a batch of four. In between, the output is still exact:

    w(i)'u(i) = stored'u(i) + sum over the batch's earlier samples j of gain(j) * u(j)'u(i)

The pass that applies one batch's gains also computes stored'u(i) for the whole next batch, as far as
its samples are known. Reading and writing each coefficient a quarter as often is what makes it fast.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.combination.per_sample.delay_line import BATCH, DelayLine, Doubles
from echocfb.compiled import Floats1, Floats2, State, array_of, routine, zeros
from echocfb.compiled.lanes import LANES, Lanes, load, splat, store, total

Doubles2 = Annotated[NDArray[np.float64], array_of(np.float64, 2)]
Four = tuple[Lanes, Lanes, Lanes, Lanes]


class FilterBank(State):
    line: DelayLine
    count: int
    weights: Floats2  # A row for each filter, fastest first, laid out like the regressor.
    real_taps: Floats1  # Zero for the padding in the first lanes, one for the rest.
    place: int  # Of the current sample in its batch.
    gains: Doubles2  # (filter, place): the updates not yet in `weights`.
    ahead: Doubles2  # (filter, place)
    ahead_is_stale: bool
    outputs: Doubles

    def __init__(self, count: int, taps: int, channels: int) -> None:
        self.line = DelayLine(taps, channels)
        self.count = count
        rows = count + count % 2  # Filters run two at a time.
        self.weights = zeros(rows, self.line.padded_length)
        self.real_taps = (np.arange(LANES) >= self.line.padded_length - self.line.length).astype(np.float32)
        self.gains, self.ahead = np.zeros((rows, BATCH)), np.zeros((rows, BATCH))
        self.ahead_is_stale = True
        self.outputs = np.zeros(rows)


@routine
def filter_newest(bank: FilterBank) -> None:
    """Fill `outputs`, after a sample has been pushed into the delay line."""
    bank.place += 1
    if bank.place == BATCH or bank.ahead_is_stale:
        _start_batch(bank)
    line, place = bank.line, bank.place
    for row in range(bank.count):
        output = bank.ahead[row, np.uint64(place)]
        for k in range(1, min(place * line.channels, line.length) + 1):
            output += (
                bank.weights[row, np.uint64(line.padded_length - k)] * line.values[np.uint64(line.end - k)]
            )
        for earlier in range(place):
            output += bank.gains[row, earlier] * line.overlaps[np.uint64(place - earlier)]
        bank.outputs[row] = output


@routine
def adapt(bank: FilterBank, row: int, gain: float) -> None:
    """w += gain * u"""
    bank.gains[row, np.uint64(bank.place)] = gain


@routine
def _start_batch(bank: FilterBank) -> None:
    """Apply the waiting gains, and begin a new batch at the current sample."""
    weights, values, length, stride = (
        bank.weights,
        bank.line.values,
        bank.line.padded_length,
        bank.line.channels,
    )
    now = bank.line.end - length
    then = now - bank.place * stride
    for row in range(0, bank.count, 2):
        first_gains, second_gains = _take_gains(bank, row), _take_gains(bank, row + 1)
        first_sums = second_sums = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        for k in range(0, length, LANES):
            past, coming = _load_four(values, then + k, stride), _load_four(values, now + k, stride)
            first, second = _dot(first_gains, past), _dot(second_gains, past)
            if k == 0:
                first, second = first * load(bank.real_taps, 0), second * load(bank.real_taps, 0)
            first, second = first + load(weights, (row, k)), second + load(weights, (row + 1, k))
            store(weights, (row, k), first)
            store(weights, (row + 1, k), second)
            first_sums, second_sums = _add(first_sums, first, coming), _add(second_sums, second, coming)
        _keep_sums(bank, row, first_sums)
        _keep_sums(bank, row + 1, second_sums)
    bank.place = 0
    bank.ahead_is_stale = False


@routine
def _take_gains(bank: FilterBank, row: int) -> Four:
    gains = bank.gains
    taken = splat(gains[row, 0]), splat(gains[row, 1]), splat(gains[row, 2]), splat(gains[row, 3])
    gains[row, 0] = gains[row, 1] = gains[row, 2] = gains[row, 3] = 0.0
    return taken


@routine
def _load_four(values: Floats1, at: int, stride: int) -> Four:
    return (
        load(values, at),
        load(values, at + stride),
        load(values, at + 2 * stride),
        load(values, at + 3 * stride),
    )


@routine
def _dot(a: Four, b: Four) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@routine
def _add(sums: Four, w: Lanes, u: Four) -> Four:
    return sums[0] + w * u[0], sums[1] + w * u[1], sums[2] + w * u[2], sums[3] + w * u[3]


@routine
def _keep_sums(bank: FilterBank, row: int, sums: Four) -> None:
    ahead = bank.ahead
    ahead[row, 0], ahead[row, 1] = total(sums[0]), total(sums[1])
    ahead[row, 2], ahead[row, 3] = total(sums[2]), total(sums[3])


@routine
def open_for_change(bank: FilterBank) -> None:
    """Call before the current sample's `adapt`, and before `blend`, `copy_filter` or writing to `weights`."""
    if bank.place:
        _start_batch(bank)
    bank.ahead_is_stale = True


@routine
def blend(bank: FilterBank, target: int, source: int, share: float) -> None:
    """w_target = share * w_source + (1 - share) * w_target, leaving out the current sample's updates."""
    weights = bank.weights
    for k in range(0, weights.shape[1], LANES):
        kept = load(weights, (target, k))
        store(weights, (target, k), kept + (load(weights, (source, k)) - kept) * share)


@routine
def copy_filter(bank: FilterBank, target: int, source: int) -> None:
    """With the current sample's update."""
    weights = bank.weights
    for k in range(0, weights.shape[1], LANES):
        store(weights, (target, k), load(weights, (source, k)))
    bank.gains[target, 0] = bank.gains[source, 0]


@routine
def clear(bank: FilterBank) -> None:
    weights = bank.weights
    for row in range(len(weights)):
        _take_gains(bank, row)
        bank.outputs[row] = 0.0
        for k in range(0, weights.shape[1], LANES):
            store(weights, (row, k), splat(0.0))
    bank.ahead_is_stale = True


@routine
def move_taps_earlier(bank: FilterBank, samples: int) -> None:
    """Between two samples: bring the coefficients up to date and shift them. Taps that enter are zero."""
    _start_batch(bank)
    bank.ahead_is_stale = True
    line, weights = bank.line, bank.weights
    first, stop = line.padded_length - line.length, line.padded_length
    shift = samples * line.channels
    for row in range(bank.count):
        for offset in range(line.length):
            k = stop - 1 - offset if shift > 0 else first + offset  # Read each tap before writing it.
            weights[row, k] = weights[row, k - shift] if first <= k - shift < stop else 0.0
