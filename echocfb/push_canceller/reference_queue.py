"""Holds a pushed reference until the microphone catches up with it."""

import numpy as np

from echocfb.push_canceller.sample_queue import SampleQueue


class ReferenceQueue:
    """Stands in for the loudspeaker's own queue: it plays what it has, and silence when it has nothing."""

    def __init__(self, channels: int) -> None:
        self.is_paused = False
        self._queue = SampleQueue(channels)
        self._frames_to_break: int | None = None  # frames still queued from before a gap or a flush

    @property
    def frames(self) -> int:
        return self._queue.frames

    def put(self, block: np.ndarray) -> None:
        self._queue.put(block)

    def clear(self, kept_frames: int = 0) -> None:
        """Drop all but the first frames."""
        if self.frames > kept_frames:
            kept, _ = self._queue.take(kept_frames)
            self._queue = SampleQueue(self._queue.channels)
            self.put(kept)
            self._frames_to_break = kept_frames

    def skip(self, count: int) -> None:
        """Drop the first frames."""
        if count := min(count, self.frames):
            self._queue.take(count)
            self._frames_to_break = 0

    def take(self, count: int) -> tuple[np.ndarray, bool]:
        """The next frames, and whether they resume the reference after a gap or a flush."""
        taken, filled = (SampleQueue(self._queue.channels) if self.is_paused else self._queue).take(count)
        resumes = self._frames_to_break is not None and filled > self._frames_to_break
        if filled < count:
            self._frames_to_break = 0
        elif self._frames_to_break is not None:
            self._frames_to_break = None if resumes else self._frames_to_break - filled
        return taken, resumes
