"""A bounded queue of audio between threads."""

import numpy as np


class Ring:
    """The latest frames of a stream, addressed by their position in it.

    One thread writes and never waits. Readers keep their own positions, so no lock is needed:
    `written` only moves once the frames are in place.
    """

    def __init__(self, capacity_frames: int, channels: int) -> None:
        self.capacity_frames = capacity_frames
        self.channels = channels
        self.written = 0
        self._frames = np.empty((capacity_frames, channels), np.float32)
        self._frames.fill(0)  # so that no page is first touched in a callback

    def write(self, frames: np.ndarray) -> None:
        end = self.written + len(frames)
        kept = frames[-self.capacity_frames :]
        first = (end - len(kept)) % self.capacity_frames
        before_wrap = min(len(kept), self.capacity_frames - first)
        self._frames[first : first + before_wrap] = kept[:before_wrap]
        if before_wrap < len(kept):
            self._frames[: len(kept) - before_wrap] = kept[before_wrap:]
        self.written = end

    def read(self, start: int, count: int) -> np.ndarray:
        """A copy. Frames that have not come yet, or are overwritten already, are silence."""
        frames = np.empty((count, self.channels), np.float32)
        frames.fill(0)  # np.zeros would hand the interpreter's lock to another thread
        written = self.written
        position = max(start, written - self.capacity_frames, 0)
        end = min(start + count, written)
        while position < end:
            first = position % self.capacity_frames
            piece = self._frames[first : first + end - position]
            frames[position - start : position - start + len(piece)] = piece
            position += len(piece)
        return frames
