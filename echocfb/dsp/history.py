"""The recent past of a signal."""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.vectors import copy


class History(State):
    """A ring of whole blocks. A copy of its end lies before it, so that a stretch is always contiguous."""

    samples: Floats2  # (channel, the copy and the ring)
    longest_samples: int  # That `recent` may be asked for: the copy's length.
    capacity_samples: int
    end: int  # Where in the ring the next block goes.

    def __init__(
        self, channels: int, blocks: int, longest_blocks: int, block_samples: int, allocate: Allocate = zeros
    ) -> None:
        self.longest_samples, self.capacity_samples = longest_blocks * block_samples, blocks * block_samples
        self.samples = allocate(channels, self.longest_samples + self.capacity_samples)


@routine
def ring_slot(newest: int, age: int, size: int) -> np.uint64:
    """Where an entry is in a ring that is written backwards. Unsigned, which spares a test for each use."""
    return np.uint64(newest + age - size * (newest + age >= size))


@routine
def append(history: History, block: Floats2) -> None:
    at, block_samples = history.longest_samples + history.end, block.shape[1]
    copy_at = at - history.capacity_samples
    for channel in range(block.shape[0]):
        copy(block[channel], history.samples[channel, at : at + block_samples])
        if copy_at >= 0:
            copy(block[channel], history.samples[channel, copy_at : copy_at + block_samples])
    history.end = history.end + block_samples if history.end + block_samples < history.capacity_samples else 0


@routine
def retract(history: History, block_samples: int) -> None:
    """Take the last block back."""
    history.end = (history.end or history.capacity_samples) - block_samples


@routine
def recent(history: History, channel: int, length: int, age_samples: int) -> Floats1:
    """The `length` samples that ended `age_samples` ago."""
    stop = history.end - age_samples
    stop += history.longest_samples + history.capacity_samples * (stop < 0)
    return history.samples[channel, stop - length : stop]


@routine
def overwrite(history: History, channel: int, samples: Floats1, age_samples: int) -> None:
    """Replace the samples that ended `age_samples` ago."""
    row, capacity = history.samples[channel], history.capacity_samples
    at = history.longest_samples + (history.end - age_samples - len(samples)) % capacity
    for sample in samples:
        row[at] = sample
        if at >= capacity:
            row[at - capacity] = sample
        at = at + 1 if at + 1 < len(row) else history.longest_samples


@routine
def mirror(source: History, target: History) -> None:
    """Fill a shorter history with the end of another."""
    longest, capacity = target.longest_samples, target.capacity_samples
    target.end = 0
    for channel in range(len(target.samples)):
        row = target.samples[channel]
        for stop in range(capacity, 0, -longest):
            length = min(longest, stop)
            copy(
                recent(source, channel, length, capacity - stop),
                row[longest + stop - length : longest + stop],
            )
        copy(row[capacity:], row[:longest])
