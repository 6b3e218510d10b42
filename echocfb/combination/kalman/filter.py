"""One component: a partitioned frequency-domain Kalman filter.

After Enzner and Vary (2006) and Kuech, Mabande and Enzner (2014). For each partition p and bin, with
reference spectra X, coefficients W, their uncertainty P and the error spectrum E:

    Y = sum of W X                    the echo estimate
    R = sum of P |X|^2                the residual echo that the filter expects
    K = P / (R + N)                   N is the recent error power: the local voice slows learning
    W = kept W + g K conj(X) E        a slight leak, stronger where the reference is weak
    P += q (|W|^2 + floor - P) - c K |X|^2 P

The process noise q is all that tells the fast component from the slow one.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, Floats4, State, array_of, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    conjugate,
    load,
    load_complex,
    minimum,
    power,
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

Counts = Annotated[NDArray[np.int64], array_of(np.int64, 1)]


class KalmanFilter(State):
    process_noise: float
    bins: Counts  # How many bins each partition models: all of them, then only the low band.
    full_band_partitions: int
    coefficients: Floats4  # (channel, partition, re/im, bin)
    uncertainty: Floats3  # (channel, partition, bin)
    estimate: Floats2
    residual_power: Floats1
    output: Floats1  # The echo estimate in time, one block.
    error: Floats2
    error_energy: float
    noise_power: Floats1
    error_weight: Floats1  # 1 / (R + N)
    scratch: Floats1

    def __init__(self, process_noise: float, channels: int, bins: Counts, allocate: Allocate = zeros) -> None:
        block = int(bins[0])
        self.process_noise = process_noise
        self.bins, self.full_band_partitions = bins, int(np.sum(bins == block))
        self.coefficients = allocate(channels, len(bins), 2, block)
        self.uncertainty = allocate(channels, len(bins), block)
        # One piece, so that a filter in reserve takes up nothing, and one in use few pages.
        rows = allocate(10, block)
        self.estimate, self.error, self.output = rows[0:2], rows[2:4], rows[4]
        self.residual_power, self.noise_power, self.error_weight = rows[5:8]
        self.scratch = rows[8:].ravel()[: block + 2]


@routine
def predict(kalman: KalmanFilter, transform: Transform, spectra: Floats4, newest: int) -> None:
    """Y and R, from a ring of reference spectra."""
    channels, partitions, block = kalman.uncertainty.shape
    for k in range(0, block, 2 * LANES):
        y = next_y = splat_complex(0)
        r = next_r = splat(0)
        for channel in range(channels):
            for p in range(partitions if k < kalman.bins[partitions - 1] else kalman.full_band_partitions):
                slot, next_k = ring_slot(newest, p, partitions), k + LANES
                x, next_x = (
                    load_complex(spectra, (channel, slot, k)),
                    load_complex(spectra, (channel, slot, next_k)),
                )
                y += load_complex(kalman.coefficients, (channel, p, k)) * x
                next_y += load_complex(kalman.coefficients, (channel, p, next_k)) * next_x
                r += load(kalman.uncertainty, (channel, p, k)) * power(x)
                next_r += load(kalman.uncertainty, (channel, p, next_k)) * power(next_x)
        store_complex(kalman.estimate, k, y)
        store_complex(kalman.estimate, k + LANES, next_y)
        store(kalman.residual_power, k, r)
        store(kalman.residual_power, k + LANES, next_r)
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
    channels, partitions, _ = kalman.uncertainty.shape
    q = kalman.process_noise
    for channel in range(channels):
        for p in range(partitions):
            slot = ring_slot(newest, p, partitions)
            floor = UNCERTAINTY_FLOOR * decay[p]
            for k in range(0, kalman.bins[p], LANES):
                x = load_complex(spectra, (channel, slot, k))
                uncertainty = load(kalman.uncertainty, (channel, p, k))
                gain = uncertainty * load(kalman.error_weight, k)
                w = load_complex(kalman.coefficients, (channel, p, k))
                w *= load(kept, k)
                w += conjugate(x) * load_complex(kalman.error, k) * (gain * STEP_GAIN)
                uncertainty *= 1 - gain * power(x) * CERTAINTY_GAIN
                uncertainty += (power(w) + load(echo_gain, k) * floor - uncertainty) * q
                store_complex(kalman.coefficients, (channel, p, k), w)
                store(kalman.uncertainty, (channel, p, k), minimum(uncertainty, MAX_POWER_GAIN))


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
