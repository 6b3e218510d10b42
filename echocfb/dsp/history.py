"""The recent past of a signal."""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.reserve import Allocate


class History(State):
    """A ring of whole blocks, stored twice over so that any stretch of it is contiguous."""

    samples: Floats2  # (channel, 2 * capacity)
    end: int  # Where the next block goes, in the first copy.

    def __init__(self, channels: int, blocks: int, block_samples: int, allocate: Allocate = zeros) -> None:
        self.samples = allocate(channels, 2 * blocks * block_samples)


@routine
def ring_slot(newest: int, age: int, size: int) -> np.uint64:
    """Where an entry is in a ring that is written backwards. Unsigned, which spares a test for each use."""
    return np.uint64(newest + age - size * (newest + age >= size))


@routine
def append(history: History, block: Floats2) -> None:
    samples, capacity = history.samples, history.samples.shape[1] // 2
    for channel in range(block.shape[0]):
        for n in range(0, block.shape[1], LANES):
            values = load(block, (channel, n))
            store(samples, (channel, history.end + n), values)
            store(samples, (channel, history.end + n + capacity), values)
    history.end = (history.end + block.shape[1]) % capacity


@routine
def recent(history: History, channel: int, length: int, age_samples: int) -> Floats1:
    """The `length` samples that ended `age_samples` ago."""
    stop = history.end + history.samples.shape[1] // 2 - age_samples
    return history.samples[channel, stop - length : stop]


@routine
def overwrite(history: History, channel: int, samples: Floats1, age_samples: int) -> None:
    """Replace the samples that ended `age_samples` ago."""
    capacity = history.samples.shape[1] // 2
    at = (history.end + capacity - age_samples - len(samples)) % capacity
    for sample in samples:
        history.samples[channel, at] = history.samples[channel, at + capacity] = sample
        at = at + 1 if at + 1 < capacity else 0
