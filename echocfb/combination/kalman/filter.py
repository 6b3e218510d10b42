"""One component: a partitioned frequency-domain Kalman filter.

After Enzner and Vary (2006) and Kuech, Mabande and Enzner (2014). For each partition p and bin, with
reference spectra X, coefficients W, their uncertainty P and the error spectrum E:

    Y = sum of W X                    the echo estimate
    R = sum of P |X|^2                the residual echo that the filter expects
    K = P / (R + N)                   N is the recent error power: the local voice slows learning
    W = kept W + g K conj(X) E        a slight leak, stronger where the reference is weak
    P += q (|W|^2 + floor - P) - c K |X|^2 P

The process noise q is all that tells the fast component from the slow one. It and the leak act slowly,
so the partitions take turns: each gets AGEING_BLOCKS' worth of both at once.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, Floats4, State, array_of, inlined, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    conjugate,
    load,
    load_complex,
    minimum,
    power,
    real,
    splat,
    splat_complex,
    store,
    store_complex,
)
from echocfb.dsp.history import ring_slot
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.transform import Transform, to_samples, to_spectrum
from echocfb.dsp.vectors import TINY_POWER, dot

# The model treats bins and partitions as independent, and they are not. These values, and those of
# the prior, were set by coordinate search on generated scenes and half of the recorded devices.
STEP_GAIN = 1.5  # g
CERTAINTY_GAIN = 0.6  # c
NOISE_WEIGHT = 2.0  # The error fills half a frame, so N counts double.
NOISE_SMOOTHING = 0.3  # Per block: a voice must slow learning within its first few blocks.
NEIGHBOUR_SHARE = 0.2
UNCERTAINTY_FLOOR = 0.06  # Of the prior.
MAX_POWER_GAIN = 1e12  # Of an echo path. No device comes near it, and float32 cannot overflow under it.
PARTITIONS_AT_ONCE = 4  # A few at a time are added in registers, and memory is still read nearly in order.
AGEING_BLOCKS = 4

Counts = Annotated[NDArray[np.int64], array_of(np.int64, 1)]


class KalmanFilter(State):
    process_noise: float
    bins: Counts  # How many bins each partition models: all of them, then only the low band.
    coefficients: Floats4  # (channel, partition, re/im, bin)
    uncertainty: Floats3  # (channel, partition, bin)
    estimate: Floats2
    residual_power: Floats1
    output: Floats1  # The echo estimate in time, one block.
    error: Floats2
    error_energy: float
    noise_power: Floats1
    error_weight: Floats1  # 1 / (R + N)
    updates: int
    scratch: Floats1
    factors: Floats2  # Of an update, by bin, in the same scratch space.

    def __init__(self, process_noise: float, channels: int, bins: Counts, allocate: Allocate = zeros) -> None:
        block = int(bins[0])
        self.process_noise = process_noise
        self.bins = bins
        self.coefficients = allocate(channels, len(bins), 2, block)
        self.uncertainty = allocate(channels, len(bins), block)
        # One piece, so that a filter in reserve takes up nothing, and one in use few pages.
        rows = allocate(11, block)
        self.estimate, self.error, self.output = rows[0:2], rows[2:4], rows[4]
        self.residual_power, self.noise_power, self.error_weight = rows[5:8]
        self.factors, self.scratch = rows[8:], rows[8:].ravel()[: block + 2]


@inlined
def _add_partitions(
    kalman: KalmanFilter, spectra: Floats4, newest: int, channel: int, first: int, count: int
) -> int:
    for k in range(0, kalman.bins[first], LANES):
        y, r = load_complex(kalman.estimate, k), load(kalman.residual_power, k)
        for offset in range(count):
            p = first + offset
            x = load_complex(spectra, (channel, ring_slot(newest, p, len(kalman.bins)), k))
            y += load_complex(kalman.coefficients, (channel, p, k)) * x
            r += load(kalman.uncertainty, (channel, p, k)) * power(x)
        store_complex(kalman.estimate, k, y)
        store(kalman.residual_power, k, r)
    return count


@routine
def predict(kalman: KalmanFilter, transform: Transform, spectra: Floats4, newest: int) -> None:
    """Y and R, from a ring of reference spectra."""
    for k in range(0, len(kalman.residual_power), LANES):
        store_complex(kalman.estimate, k, splat_complex(0))
        store(kalman.residual_power, k, splat(0))
    bins = kalman.bins
    for channel in range(len(spectra)):
        p = 0
        while p < len(bins):
            if p + PARTITIONS_AT_ONCE <= len(bins) and bins[p + PARTITIONS_AT_ONCE - 1] == bins[p]:
                p += _add_partitions(kalman, spectra, newest, channel, p, PARTITIONS_AT_ONCE)
            else:
                p += _add_partitions(kalman, spectra, newest, channel, p, 1)
    to_samples(transform, kalman.estimate, 1, kalman.output)


@routine
def observe(kalman: KalmanFilter, transform: Transform, mic: Floats1) -> None:
    """E, N and 1 / (R + N), from the microphone's block."""
    block, scratch = len(mic), kalman.scratch
    for n in range(0, block, LANES):
        store(scratch, n, load(mic, n) - load(kalman.output, n))
    kalman.error_energy = dot(scratch[:block], scratch[:block])
    to_spectrum(transform, scratch[:block], 1, kalman.error)
    for k in range(0, block, LANES):
        noise = load(kalman.noise_power, k)
        noise += (power(load_complex(kalman.error, k)) + TINY_POWER - noise) * NOISE_SMOOTHING
        store(kalman.noise_power, k, noise)
        store(scratch, k + 1, load(kalman.residual_power, k) + noise * NOISE_WEIGHT)
    # A strong bin leaks into its neighbours, which must not take that for their own error.
    scratch[0], scratch[block + 1] = scratch[1], scratch[block]
    for k in range(0, block, LANES):
        neighbours = (load(scratch, k) + load(scratch, k + 2)) * NEIGHBOUR_SHARE
        store(kalman.error_weight, k, 1 / (load(scratch, k + 1) * (1 - NEIGHBOUR_SHARE) + neighbours))


@routine
def update(
    kalman: KalmanFilter, spectra: Floats4, newest: int, echo_gain: Floats1, decay: Floats1, kept: Floats1
) -> None:
    """W and P. The floor is `echo_gain[bin] * decay[partition]`, scaled: no tap is ever ruled out.

    `kept` is the share of W that survives the block, by bin.
    """
    coefficients, uncertainties, bins = kalman.coefficients, kalman.uncertainty, kalman.bins
    steps, certainties = kalman.factors[:2], kalman.factors[2]
    for k in range(0, len(kept), LANES):
        weight = load(kalman.error_weight, k)
        store_complex(steps, k, load_complex(kalman.error, k) * (weight * STEP_GAIN))
        store(certainties, k, weight * CERTAINTY_GAIN)
    kalman.updates += 1
    for channel in range(len(spectra)):
        for p in range(len(bins)):
            slot = ring_slot(newest, p, len(bins))
            for k in range(0, bins[p], LANES):
                at = (channel, p, k)
                x, uncertainty = load_complex(spectra, (channel, slot, k)), load(uncertainties, at)
                pull = conjugate(x) * uncertainty
                store_complex(
                    coefficients, at, load_complex(coefficients, at) + pull * load_complex(steps, k)
                )
                store(uncertainties, at, uncertainty * (1 - real(pull * x) * load(certainties, k)))
            if (p + kalman.updates) % AGEING_BLOCKS == 0:
                _age(kalman, channel, p, echo_gain, UNCERTAINTY_FLOOR * decay[p], kept)


@inlined
def _age(kalman: KalmanFilter, channel: int, p: int, echo_gain: Floats1, floor: float, kept: Floats1) -> None:
    coefficients, uncertainties = kalman.coefficients, kalman.uncertainty
    q = 1 - (1 - kalman.process_noise) ** AGEING_BLOCKS
    for k in range(0, kalman.bins[p], LANES):
        at = (channel, p, k)
        w = load_complex(coefficients, at) * (1 - (1 - load(kept, k)) * AGEING_BLOCKS)
        store_complex(coefficients, at, w)
        uncertainty = load(uncertainties, at)
        uncertainty += (power(w) + load(echo_gain, k) * floor - uncertainty) * q
        store(uncertainties, at, minimum(uncertainty, MAX_POWER_GAIN))


@routine
def constrain(kalman: KalmanFilter, transform: Transform, partition: int) -> None:
    """Cut a partition back to one block of taps. Updates spill beyond that, and the spill wraps round.

    `transform` is as large as the partition: one that models only the low band is cut at a lower rate.
    """
    taps = kalman.scratch[: kalman.bins[partition]]
    for channel in range(len(kalman.coefficients)):
        coefficients = kalman.coefficients[channel, partition]
        to_samples(transform, coefficients, 0, taps)
        to_spectrum(transform, taps, 0, coefficients)


@routine
def move_taps(kalman: KalmanFilter, transform: Transform, earlier_samples: int, response: Floats1) -> None:
    """Shift the impulse response. `response` is scratch space as long as the tail."""
    channels, partitions, block = kalman.uncertainty.shape
    taps = kalman.scratch[:block]
    earlier_blocks = round(earlier_samples / block)
    for channel in range(channels):
        for p in range(partitions):
            to_samples(transform, kalman.coefficients[channel, p], 0, response[p * block : (p + 1) * block])
        for step in range(partitions):
            p = step if earlier_blocks > 0 else partitions - 1 - step
            for n in range(block):
                source = p * block + n + earlier_samples
                taps[n] = response[source] if 0 <= source < len(response) else 0.0
            to_spectrum(transform, taps, 0, kalman.coefficients[channel, p])
            source = min(max(p + earlier_blocks, 0), partitions - 1)
            for k in range(0, block, LANES):
                store(kalman.uncertainty, (channel, p, k), load(kalman.uncertainty, (channel, source, k)))


@routine
def blend(target: KalmanFilter, source: KalmanFilter, share: float, uncertainty_share: float) -> None:
    """Move a filter's coefficients, and their uncertainty, part of the way to another's."""
    channels, partitions, _ = target.uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            for k in range(0, target.bins[p], LANES):
                at = (channel, p, k)
                w = load_complex(target.coefficients, at) * (1 - share)
                store_complex(target.coefficients, at, w + load_complex(source.coefficients, at) * share)
                uncertainty = load(target.uncertainty, at) * (1 - uncertainty_share)
                store(target.uncertainty, at, uncertainty + load(source.uncertainty, at) * uncertainty_share)


@routine
def add_distance(target: KalmanFilter, other: KalmanFilter, factor: float) -> None:
    """Add a multiple of the squared distance between two filters to the first one's uncertainty."""
    channels, partitions, _ = target.uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            for k in range(0, target.bins[p], LANES):
                at = (channel, p, k)
                distance = power(load_complex(target.coefficients, at) - load_complex(other.coefficients, at))
                store(
                    target.uncertainty,
                    at,
                    minimum(load(target.uncertainty, at) + distance * factor, MAX_POWER_GAIN),
                )


@routine
def clear(kalman: KalmanFilter) -> None:
    """Zero the coefficients and their uncertainty."""
    channels, partitions, _ = kalman.uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            for k in range(0, kalman.bins[p], LANES):
                store_complex(kalman.coefficients, (channel, p, k), splat_complex(0))
                store(kalman.uncertainty, (channel, p, k), splat(0))
