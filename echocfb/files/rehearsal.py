"""Lets the engine hear some of a recording before it begins."""

import numpy as np

FADE_S, PAUSE_S = 0.5, 0.5


def ended_softly(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Faded out and followed by silence, since an echo that is cut off would look like a change of room."""
    fade = np.minimum(np.arange(len(samples), 0, -1, dtype=np.float32) / (FADE_S * sample_rate), 1)
    return np.pad(samples * fade[:, None], ((0, round(PAUSE_S * sample_rate)), (0, 0)))
