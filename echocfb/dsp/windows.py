"""Windowed spectra of the last two blocks. The window rises slowly and falls fast, to favour the present."""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.transform import Transform, to_spectrum
from echocfb.dsp.vectors import multiply


def rise(length: int) -> Floats1:
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length).astype(np.float32)


def quick_ramp(block_samples: int) -> Floats1:
    """From 0 to 1 within the first quarter of a block, for changing a gain without a click."""
    return np.minimum(np.arange(1, block_samples + 1, dtype=np.float32) * 4 / block_samples, 1)


class Windows(State):
    transform: Transform
    analysis: Floats1
    overlap_samples: int
    frame: Floats1

    def __init__(self, framing: Framing) -> None:
        block, overlap = framing.block_samples, framing.overlap_samples
        fade = rise(overlap)
        self.transform = Transform(block)
        self.analysis = np.concatenate([rise(2 * block - overlap), fade[::-1]])
        self.overlap_samples = overlap
        self.frame = zeros(2 * block)


@routine
def analyse(windows: Windows, two_blocks: Floats1, spectrum: Floats2) -> None:
    multiply(two_blocks, windows.analysis, windows.frame)
    to_spectrum(windows.transform, windows.frame, 0, spectrum)
