"""Random access to a moving stretch of a stream that can be read only once."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


class Tape:
    """Frames are numbered from the start of the stream. Before it and after its end lies silence."""

    def __init__(self, blocks: Iterable[np.ndarray], channels: int) -> None:
        self.channels = channels
        self._blocks = iter(blocks)
        self._held: deque[tuple[int, np.ndarray]] = deque()  # each with its first frame's number
        self._end = self._forgotten = 0

    def frames_from(self, start: int, at_most: int) -> int:
        """How many of the frames asked for the stream has."""
        while self._end < start + at_most and (block := next(self._blocks, None)) is not None:
            self._held.append((self._end, block))
            self._end += len(block)
            self.forget_before(self._forgotten)
        return max(0, min(at_most, self._end - start))

    def read(self, start: int, frames: int) -> np.ndarray:
        """A float32 (frames, channels) copy."""
        self.frames_from(start, frames)
        stretch = np.zeros((frames, self.channels), np.float32)
        for block_start, block in self._held:
            first, last = max(start, block_start), min(start + frames, block_start + len(block))
            if first < last:
                stretch[first - start : last - start] = block[first - block_start : last - block_start]
        return stretch

    def forget_before(self, frame: int) -> None:
        """Also what is yet to be read, so that skipping ahead takes no memory."""
        self._forgotten = max(self._forgotten, frame)
        while self._held and self._held[0][0] + len(self._held[0][1]) <= self._forgotten:
            self._held.popleft()


def forked(items: Iterable[Item], count: int) -> list[Iterator[Item]]:
    """For large items. `itertools.tee` lets go of them only 57 at a time."""
    source, queues = iter(items), [deque[Item]() for _ in range(count)]

    def branch(own: deque[Item]) -> Iterator[Item]:
        while True:
            if not own:
                if (item := next(source, None)) is None:
                    return
                for queue in queues:
                    queue.append(item)
            yield own.popleft()

    return list(map(branch, queues))
