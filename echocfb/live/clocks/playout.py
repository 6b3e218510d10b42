"""Carries the output from the microphone's clock to an output device's."""

import numpy as np

from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.clocks.sample_queue import SampleQueue


class Playout:
    """The callback that cancels writes, and the device's takes."""

    def __init__(self, channels: int, jitter_buffer: JitterBuffer) -> None:
        self._queue = SampleQueue(channels)
        self._jitter_buffer = jitter_buffer
        self._underruns = 0

    def write(self, frames: np.ndarray, now_s: float) -> None:
        self._jitter_buffer.note_underruns(self._underruns, now_s)
        self._queue.put(self._jitter_buffer.fit(frames, self._queue.frames, now_s))

    def take(self, count: int) -> np.ndarray:
        frames, ready = self._queue.take(count)
        self._underruns += ready < count
        return frames
