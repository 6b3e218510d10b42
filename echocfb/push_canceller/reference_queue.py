"""Holds a pushed reference until the microphone catches up with it."""

from collections import deque

import numpy as np


class ReferenceQueue:
    """Stands in for the loudspeaker's own queue: it plays what it has, and silence when it has nothing."""

    def __init__(self, channels: int) -> None:
        self.frames = 0
        self.is_paused = False
        self._channels = channels
        self._blocks: deque[np.ndarray] = deque()
        self._frames_to_break: int | None = None  # frames still queued from before a gap or a flush

    def put(self, block: np.ndarray) -> None:
        if len(block):
            self._blocks.append(block)
            self.frames += len(block)

    def clear(self, kept_frames: int = 0) -> None:
        """Drop all but the first frames."""
        if self.frames > kept_frames:
            kept = self._pop(kept_frames)
            self._blocks.clear()
            self.frames = 0
            self.put(kept)
            self._frames_to_break = kept_frames

    def skip(self, count: int) -> None:
        """Drop the first frames."""
        if count := min(count, self.frames):
            self._pop(count)
            self._frames_to_break = 0

    def take(self, count: int) -> tuple[np.ndarray, bool]:
        """The next frames, and whether they resume the reference after a gap or a flush."""
        taken = np.zeros((count, self._channels), np.float32)
        filled = 0 if self.is_paused else min(count, self.frames)
        taken[:filled] = self._pop(filled)
        resumes = self._frames_to_break is not None and filled > self._frames_to_break
        if filled < count:
            self._frames_to_break = 0
        elif self._frames_to_break is not None:
            self._frames_to_break = None if resumes else self._frames_to_break - filled
        return taken, resumes

    def _pop(self, count: int) -> np.ndarray:
        popped, filled = np.empty((count, self._channels), np.float32), 0
        while filled < count:
            block = self._blocks.popleft()
            used = min(len(block), count - filled)
            popped[filled : filled + used] = block[:used]
            filled += used
            if used < len(block):
                self._blocks.appendleft(block[used:])
        self.frames -= count
        return popped
