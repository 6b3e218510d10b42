"""The Kalman filters' transform, as `echocfb.dsp.transform` defines it, for NumPy arrays of any shape.

A frame is two blocks of B samples and has B bins. Time and frequency run along the last axis.
"""

from functools import cache

import numpy as np


@cache
def _half_bin_turn(block_samples: int) -> np.ndarray:
    return np.exp(-0.5j * np.pi * np.arange(2 * block_samples) / block_samples).astype(np.complex64)


def spectrum_of(block: np.ndarray, half: int) -> np.ndarray:
    """Of a frame that is zero but for one half: 0 holds a partition's taps, and 1 an output."""
    size = block.shape[-1]
    frame = np.zeros((*block.shape[:-1], 2 * size), np.result_type(block, np.complex64))
    frame[..., half * size : (half + 1) * size] = block
    return np.fft.fft(frame * _half_bin_turn(size))[..., :size]


def block_of(spectrum: np.ndarray, half: int) -> np.ndarray:
    """One half of the frame that has this spectrum."""
    size = spectrum.shape[-1]
    frame = 2 * (np.fft.ifft(spectrum, 2 * size) * _half_bin_turn(size).conj()).real
    return frame[..., half * size : (half + 1) * size]


def leaked(power: np.ndarray) -> np.ndarray:
    """The power by bin in half a frame, if the whole frame's bins are independent and have this power."""
    size = power.shape[-1]
    correlation = block_of(power, 0) * (1 - np.arange(size, dtype=np.float32) / size)
    return spectrum_of(correlation, 0).real - correlation[..., :1] / 2


@cache
def de_emphasised_power(emphasis: float, bins: int) -> np.ndarray:
    """What a unit of power in each bin of a frame adds to a sample's power, once the emphasis is undone."""
    omega = np.pi * (np.arange(bins) + 0.5) / bins
    return 1 / (2 * bins * bins * np.abs(1 - emphasis * np.exp(-1j * omega)) ** 2)
