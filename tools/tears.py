"""Finds where a recording of a stream lacks audio, or has some added, by more than stretching explains."""

import numpy as np

from echocfb.live.clocks.jitter_buffer import PAUSE_SHARE

LANDMARK_SPACING_FRAMES = 48
ROUNDING_FRAMES = 16  # stretching works on whole blocks, which landmarks cut anywhere


def _fingerprints(samples: np.ndarray, starts: slice) -> np.ndarray:
    """Two float32 samples in a row, as one number."""
    bits = samples.view(np.uint32)
    return bits[:-1][starts].astype(np.uint64) << np.uint64(32) | bits[1:][starts]


def _landmarks(sent: np.ndarray, heard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames in each at which samples that occur only once came through bit for bit."""
    prints, firsts, counts = np.unique(
        _fingerprints(sent, slice(None, None, LANDMARK_SPACING_FRAMES)), return_index=True, return_counts=True
    )
    heard_prints = _fingerprints(heard, slice(None))
    nearest = np.searchsorted(prints[:-1], heard_prints)
    heard_at = np.flatnonzero(prints[nearest] == heard_prints)
    found = nearest[heard_at]
    is_unique = (counts[found] == 1) & (np.bincount(found)[found] == 1)
    return LANDMARK_SPACING_FRAMES * firsts[found[is_unique]], heard_at[is_unique]


def find_tears(sent: np.ndarray, heard: np.ndarray) -> tuple[list[int], float]:
    """The frames of `sent` at which tears begin, and the share of it that came through unchanged."""
    sent_at, heard_at = _landmarks(sent, heard)
    steps, added = np.diff(sent_at), np.diff(heard_at - sent_at)
    is_torn = abs(added) > PAUSE_SHARE * steps + ROUNDING_FRAMES
    # What kept its length was not stretched, so if it differs, it was overwritten.
    for index in np.flatnonzero((steps > LANDMARK_SPACING_FRAMES) & (added == 0)):
        span = np.arange(steps[index])
        is_torn[index] = not np.array_equal(sent[sent_at[index] + span], heard[heard_at[index] + span])
    return sent_at[:-1][is_torn].tolist(), len(sent_at) * LANDMARK_SPACING_FRAMES / len(sent)
