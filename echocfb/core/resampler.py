"""Brings a pushed reference to the microphone's rate as it leaves the queue.

The filter is that of `dsp/rate_converter.py`. The kernel lays it out for the two rates, which C learns only
at run time.
"""

import math
from functools import cache

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine
from echocfb.compiled.lanes import LANES
from echocfb.dsp.framing import Framing
from echocfb.dsp.rate_converter import HALF_LENGTH_SAMPLES, windowed_sinc
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import copy, dot
from echocfb.limits import MAX_REFERENCE_RATE, MIN_SAMPLE_RATE

STEPS_PER_SAMPLE = 128  # At the lower rate. Straight lines between them err by less than -80 dB.
MOST_TAPS = 2 * HALF_LENGTH_SAMPLES * MAX_REFERENCE_RATE // MIN_SAMPLE_RATE + LANES


@cache
def _prototype() -> Floats1:
    """One side, and a zero beyond its end."""
    distances = np.arange(HALF_LENGTH_SAMPLES * STEPS_PER_SAMPLE) / STEPS_PER_SAMPLE
    return aligned(np.pad(windowed_sinc(distances, HALF_LENGTH_SAMPLES, 1.0), (0, 2)))


class Filters(State):
    prototype: Floats1
    rows: Floats1  # (phase, tap), oldest tap first. A higher ratio has more taps and fewer phases.
    from_rate: int  # Zero until they are laid out.
    to_rate: int
    taps: int  # Zero if the rates are equal.
    phases: int

    def __init__(self, to_rate: int) -> None:
        self.prototype, self.to_rate = _prototype(), to_rate
        self.rows = reserved((2 * HALF_LENGTH_SAMPLES + 2 * LANES) * STEPS_PER_SAMPLE + 2 * MOST_TAPS)


class Resampler(State):
    """It makes at most a block at a time."""

    filters: Filters
    inputs: Floats2  # (channel, the last `taps` frames and then the new ones)
    time: int  # Of the last output after the last input, in 1 / `to_rate` of an input frame.

    def __init__(self, filters: Filters, channels: int) -> None:
        most_frames = Framing(filters.to_rate).block_samples * MAX_REFERENCE_RATE // filters.to_rate + 1
        self.filters, self.inputs = filters, reserved(channels, MOST_TAPS + most_frames)


@routine
def lay_out(filters: Filters, from_rate: int) -> None:
    filters.from_rate, bandwidth = from_rate, min(filters.to_rate / from_rate, 1.0)
    if from_rate == filters.to_rate:
        return
    half_length, prototype = math.ceil(HALF_LENGTH_SAMPLES / bandwidth), filters.prototype
    taps = filters.taps = -(-2 * half_length // LANES) * LANES
    filters.phases = math.ceil(STEPS_PER_SAMPLE * bandwidth)
    for phase in range(filters.phases + 1):
        for tap in range(taps):
            distance = abs(taps - 1 - tap - half_length + phase / filters.phases)
            step = min(distance * bandwidth * STEPS_PER_SAMPLE, len(prototype) - 2)
            below = prototype[int(step)]
            value = below + (prototype[int(step) + 1] - below) * (step - int(step))
            filters.rows[phase * taps + tap] = value * bandwidth


@routine
def frames_needed(resampler: Resampler, count: int) -> int:
    """Of input, for the next `count` of output. It never runs ahead of the time that those last."""
    return (resampler.time + count * resampler.filters.from_rate) // resampler.filters.to_rate


@routine
def resample(resampler: Resampler, target: Floats2, start: int, stop: int) -> None:
    """Fill those columns. The frames that they need must be in `inputs`, from column `taps` on."""
    filters, used = resampler.filters, frames_needed(resampler, stop - start)
    taps, rows = filters.taps, filters.rows
    for channel in range(len(target)):
        inputs = resampler.inputs[channel]
        for n in range(stop - start):
            if taps == 0:
                target[channel, start + n] = inputs[n]
                continue
            first, time = divmod(resampler.time + (n + 1) * filters.from_rate, filters.to_rate)
            phase, rest = divmod(time * filters.phases, filters.to_rate)
            window = inputs[first : first + taps]
            sample = dot(window, rows[phase * taps :])
            if rest:
                sample += (dot(window, rows[(phase + 1) * taps :]) - sample) * rest / filters.to_rate
            target[channel, start + n] = sample
        copy(inputs[used:], inputs[:taps])
    resampler.time += (stop - start) * filters.from_rate - used * filters.to_rate
