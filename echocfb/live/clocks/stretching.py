"""Moves the level of a queue between two clocks, by stretching blocks a frame at a time."""

import numpy as np

GENTLE_SHARE = 0.002  # twice the worst drift between clocks, and too little to hear as pitch


class Stretcher:
    def __init__(self) -> None:
        self._excess_frames = 0
        self._share = GENTLE_SHARE
        self._allowance = 0.0

    def plan(self, excess_frames: int, share: float = GENTLE_SHARE) -> None:
        """Stretch this many frames away, by at most `share` of each block. Negative if the queue runs low."""
        self._excess_frames, self._share = excess_frames, share

    def extra_frames(self, count: int) -> int:
        """How many frames a block of `count` is to take out of the queue, besides its own."""
        self._allowance = self._allowance % 1 + self._share * count
        allowed = int(self._allowance)
        extra = max(-allowed, min(allowed, self._excess_frames))
        self._excess_frames -= extra
        return extra


def stretched(frames: np.ndarray, count: int) -> np.ndarray:
    if count == len(frames):
        return frames
    positions = np.linspace(0, len(frames) - 1, count)
    known = np.arange(len(frames))
    return np.column_stack([np.interp(positions, known, channel) for channel in frames.T]).astype(np.float32)
