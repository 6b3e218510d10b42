"""Audio in memory, as a source."""

import numpy as np

from echocfb.files.source import BLOCK_FRAMES, Blocks, Source
from echocfb.pcm import to_float32


def array_source(frames: np.ndarray, name: str, sample_rate: int) -> Source:
    """`frames` is shaped (frames, channels)."""

    def blocks() -> Blocks:
        for start in range(0, len(frames), BLOCK_FRAMES):
            yield to_float32(frames[start : start + BLOCK_FRAMES])

    return Source(name, sample_rate, frames.shape[1], "FLOAT", len(frames), blocks, again=blocks)
