"""Holds a pushed reference until the microphone catches up with it."""

from collections import deque

import numpy as np


class ReferenceQueue:
    """Stands in for the loudspeaker's own queue: it plays what it has, and silence when it has nothing."""

    def __init__(self, channels: int) -> None:
        self.frames = 0
        self._channels = channels
        self._blocks: deque[np.ndarray] = deque()
        self._was_broken = False  # since the last frame that was taken

    def put(self, block: np.ndarray) -> None:
        if len(block):
            self._blocks.append(block)
            self.frames += len(block)

    def clear(self) -> None:
        self._was_broken |= self.frames > 0
        self._blocks.clear()
        self.frames = 0

    def take(self, count: int) -> tuple[np.ndarray, bool]:
        """The next frames, and whether they resume the reference after a gap or a flush."""
        taken = np.zeros((count, self._channels), np.float32)
        filled = 0
        while filled < count and self._blocks:
            block = self._blocks.popleft()
            used = min(len(block), count - filled)
            taken[filled : filled + used] = block[:used]
            filled += used
            if used < len(block):
                self._blocks.appendleft(block[used:])
        self.frames -= filled
        resumes = self._was_broken and filled > 0
        if count:
            self._was_broken = filled < count
        return taken, resumes
