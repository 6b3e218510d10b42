"""Audio that waits its turn: what `live` plays, and what it gives an output device."""

from collections import deque

import numpy as np


class SampleQueue:
    """One thread may put while another takes, with no lock: each counter has one writer."""

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self._blocks: deque[np.ndarray] = deque()
        self._put_frames = self._taken_frames = self._discarded_frames = 0  # positions in the stream

    @property
    def frames(self) -> int:
        gone_frames = max(self._taken_frames, self._discarded_frames)
        return self._put_frames - gone_frames

    def put(self, block: np.ndarray) -> None:
        """It keeps the block, and no copy."""
        if len(block):
            self._blocks.append(block)
            self._put_frames += len(block)

    def discard(self) -> None:
        """Drop all that was put. For the side that puts; the next `take` frees the memory."""
        self._discarded_frames = self._put_frames

    def take(self, count: int) -> tuple[np.ndarray, int]:
        """The next frames, with silence for those that are missing, and how many were there."""
        while (stale := self._discarded_frames - self._taken_frames) > 0:
            self._next_piece(stale)
        taken = np.empty((count, self.channels), np.float32)
        taken.fill(0)  # np.zeros would hand the interpreter's lock to another thread
        filled, ready = 0, min(count, self._put_frames - self._taken_frames)
        while filled < ready:
            piece = self._next_piece(ready - filled)
            taken[filled : filled + len(piece)] = piece
            filled += len(piece)
        return taken, ready

    def _next_piece(self, most_frames: int) -> np.ndarray:
        block = self._blocks.popleft()
        if len(block) > most_frames:
            self._blocks.appendleft(block[most_frames:])
        self._taken_frames += min(len(block), most_frames)
        return block[:most_frames]
