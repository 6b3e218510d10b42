"""Sample rate conversion for real-time streams.

soxr converts in bursts of tens of milliseconds, and its streams cannot be pickled. This polyphase filter
gives each block's share of output at once, so two streams that are in step stay in step.
"""

from math import ceil, gcd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HALF_LENGTH_SAMPLES = 32  # at the lower rate; also the delay: 2 ms at 16 kHz
KAISER_BETA = 8.0  # an 80 dB stop band
CUTOFF = 0.93  # of the lower Nyquist frequency, so that the stop band starts there
BATCH_FRAMES = 2048  # bounds the scratch memory of a long call


class RateConverter:
    """Converts (frames, channels) float32 blocks. The output does not depend on how they were cut."""

    def __init__(self, from_rate: int, to_rate: int, channels: int) -> None:
        common = gcd(from_rate, to_rate)
        self._up, self._down = to_rate // common, from_rate // common
        self._filters = _phase_filters(self._up, min(to_rate / from_rate, 1.0))
        self._history = np.zeros((channels, self._filters.shape[1] - 1), np.float32)
        self._next_time = 0  # of the next output after the next input, in 1/up of an input frame

    def convert(self, frames: np.ndarray) -> np.ndarray:
        if self._up == self._down or not len(frames):
            return frames
        known = np.concatenate([self._history, frames.T], axis=1)
        windows = sliding_window_view(known, self._filters.shape[1], axis=1)
        end_time = len(frames) * self._up
        newest, phases = np.divmod(np.arange(self._next_time, end_time, self._down), self._up)
        converted = np.empty((len(newest), len(known)), np.float32)
        for start in range(0, len(newest), BATCH_FRAMES):
            batch = slice(start, start + BATCH_FRAMES)
            converted[batch] = np.einsum(
                "cft,ft->fc", windows[:, newest[batch]], self._filters[phases[batch]]
            )
        self._next_time += len(newest) * self._down - end_time
        self._history = known[:, len(frames) :].copy()
        return converted


def _phase_filters(phases: int, bandwidth: float) -> np.ndarray:
    """A windowed sinc for each position between two input frames, oldest tap first."""
    half_length = ceil(HALF_LENGTH_SAMPLES / bandwidth)
    distance = np.arange(half_length - 1, -half_length - 1, -1) + np.arange(phases)[:, None] / phases
    filters = windowed_sinc(distance, half_length, bandwidth)
    return (filters / filters.sum(axis=1, keepdims=True)).astype(np.float32)


def windowed_sinc(distance: np.ndarray, half_length: int, bandwidth: float) -> np.ndarray:
    window = np.i0(KAISER_BETA * np.sqrt(1 - (distance / half_length) ** 2)) / np.i0(KAISER_BETA)
    return CUTOFF * bandwidth * np.sinc(CUTOFF * bandwidth * distance) * window
