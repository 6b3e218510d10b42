"""Changes the rate of a stream of blocks, without delaying it."""

from collections.abc import Iterable

import numpy as np
import soxr

from echocfb.files.source import Blocks


def resampled(blocks: Iterable[np.ndarray], from_rate: float, to_rate: float, quality: str = "HQ") -> Blocks:
    if from_rate == to_rate:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        resampler = resampler or soxr.ResampleStream(from_rate, to_rate, block.shape[1], quality=quality)
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    if resampler:
        yield resampler.resample_chunk(block[:0], last=True)
