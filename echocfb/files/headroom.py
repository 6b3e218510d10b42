"""Keeps a cleaned sound from passing full scale where the microphone did not."""

import numpy as np

REACH_S = 0.004  # the gain dips over twice this time, to either side of a peak


def within_headroom(cleaned: np.ndarray, mic: np.ndarray, sample_rate: int) -> np.ndarray:
    """Both are (frames, channels). Stretches join up if they overlap by twice `REACH_S` at each end."""
    if np.abs(cleaned).max() <= 1:
        return cleaned
    reach = round(REACH_S * sample_rate)
    ceiling = np.maximum(_largest_near(np.abs(mic), reach), 1)
    excess = _largest_near(1 - ceiling / np.maximum(np.abs(cleaned), ceiling), reach)
    window = np.hanning(2 * reach + 1)
    cut = np.column_stack([np.convolve(channel, window / window.sum(), "same") for channel in excess.T])
    return np.clip(cleaned * (1 - cut), -ceiling, ceiling).astype(np.float32)  # the clip is for rounding


def _largest_near(values: np.ndarray, reach: int) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d  # slow to import, and seldom needed

    return maximum_filter1d(values, 2 * reach + 1, axis=0)
