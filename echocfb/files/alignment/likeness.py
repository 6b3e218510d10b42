"""How alike a second of the microphone and a second of the reference are, in deviations of chance.

Lags and places are in frames of the fingerprints. A window at frame k matches the reference at k - lag.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocfb.files.alignment.fingerprint import BANDS, HOP_S, Fingerprint

WINDOW_FRAMES = 32
WINDOW_S = WINDOW_FRAMES * HOP_S
CHANCE_DEVIATION = 0.85  # of the sum of a window's products, for unrelated speech
TRANSFORM_FRAMES = 256
STRIDE_FRAMES = TRANSFORM_FRAMES - WINDOW_FRAMES
TILE_STRIDES = 16  # of the reference at a time, which keeps memory flat


def frame_likeness(mic: Fingerprint, reference: Fingerprint, start: int, frames: int, lag: int) -> np.ndarray:
    """Each frame's part of its window's likeness."""
    heard, played = mic.features.read(start, frames), reference.features.read(start - lag, frames)
    return np.einsum("ij,ij->i", heard, played) / CHANCE_DEVIATION


def likeness_at(windows: np.ndarray, start: int, reference: Fingerprint, lags: range) -> np.ndarray:
    """(lag, window), for consecutive `windows` from frame `start`, shaped (window, frame, band)."""
    frames = len(windows) * WINDOW_FRAMES
    played = reference.features.read(start - lags[-1], frames + len(lags) - 1)
    at_lags = (played[lags[-1] - lag :][:frames].reshape(windows.shape) for lag in lags)
    return np.array([np.einsum("wij,wij->w", windows, other) for other in at_lags]) / CHANCE_DEVIATION


def best_places(
    windows: np.ndarray, reference: Fingerprint, first: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each window, the best likeness and its place in each second of the reference from `first` on."""
    first = max(first, -WINDOW_FRAMES)
    heard = np.ascontiguousarray(np.fft.rfft(windows, TRANSFORM_FRAMES, axis=1).conj().transpose(1, 0, 2))
    likeness, places = [np.zeros((len(windows), 1), np.float32)], [np.full((len(windows), 1), first)]
    for start in range(first, stop, TILE_STRIDES * STRIDE_FRAMES):
        frames = reference.features.rows_from(start, min(TILE_STRIDES * STRIDE_FRAMES, stop - start))
        if not frames:
            break
        strides = -(-frames // STRIDE_FRAMES)
        tile = reference.features.read(start, strides * STRIDE_FRAMES + WINDOW_FRAMES)
        played = np.fft.rfft(sliding_window_view(tile, TRANSFORM_FRAMES, axis=0)[::STRIDE_FRAMES])
        products = heard @ np.ascontiguousarray(played.T)
        sums = np.fft.irfft(products.transpose(1, 2, 0))[..., :STRIDE_FRAMES]
        sums = sums.reshape(len(windows), -1, WINDOW_FRAMES)
        likeness.append(sums.max(axis=2) / CHANCE_DEVIATION)
        places.append(start + WINDOW_FRAMES * np.arange(sums.shape[1]) + sums.argmax(axis=2))
    return np.hstack(likeness), np.hstack(places)


def read_windows(mic: Fingerprint, start: int, at_most: int) -> np.ndarray:
    """(window, frame, band), as many as the microphone has."""
    count = -(-mic.features.rows_from(start, at_most * WINDOW_FRAMES) // WINDOW_FRAMES)
    return mic.features.read(start, count * WINDOW_FRAMES).reshape(count, WINDOW_FRAMES, BANDS)
