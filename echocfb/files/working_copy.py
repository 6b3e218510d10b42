"""Takes a microphone to a rate that the engine has, and the output back to its rate, timing and length."""

import numpy as np

from echocfb.files.resampling import resampled
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Blocks, Source
from echocfb.files.tape import Tape
from echocfb.limits import MAX_SAMPLE_RATE


class WorkingCopy:
    def __init__(self, mic: Source) -> None:
        self.sample_rate = min(mic.sample_rate, MAX_SAMPLE_RATE)
        self.mic_frames = 0  # read so far, at its own rate
        self._mic = mic

    def tape(self, mic_blocks: Blocks) -> Tape:
        counted = self._counted(sanitised(self._mic, mic_blocks))
        return Tape(resampled(counted, self._mic.sample_rate, self.sample_rate), self._mic.channels)

    def restored(self, output: Blocks, latency_samples: int) -> Blocks:
        frames_given = 0
        for block in resampled(_after(output, latency_samples), self.sample_rate, self._mic.sample_rate):
            block = block[: self.mic_frames - frames_given]
            frames_given += len(block)
            yield block
        # Two changes of rate can lose a frame or two to rounding.
        yield np.zeros((self.mic_frames - frames_given, self._mic.channels), np.float32)

    def _counted(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self.mic_frames += len(block)
            yield block


def _after(blocks: Blocks, frames: int) -> Blocks:
    for block in blocks:
        yield block[frames:]
        frames = max(0, frames - len(block))
