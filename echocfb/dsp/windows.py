"""Windowed spectra of the last two blocks, and the way back to samples.

The analysis window rises slowly and falls within the overlap, so a spectrum resolves frequency over
two blocks while overlap-add delays the signal by the overlap alone.
"""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import Framing
from echocfb.dsp.transform import Transform, to_samples, to_spectrum
from echocfb.dsp.vectors import copy, multiply


def _rise(length: int) -> Floats1:
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length).astype(np.float32)


def quick_ramp(block_samples: int) -> Floats1:
    """From 0 to 1 within the first quarter of a block, for changing a gain without a click."""
    return np.minimum(np.arange(1, block_samples + 1, dtype=np.float32) * 4 / block_samples, 1)


class Windows(State):
    transform: Transform
    analysis: Floats1
    synthesis: Floats1
    overlap_samples: int
    frame: Floats1
    carried: Floats1  # The last frame's second block, waiting for the next frame to overlap it.

    def __init__(self, framing: Framing) -> None:
        block, overlap = framing.block_samples, framing.overlap_samples
        fade = _rise(overlap)
        self.transform = Transform(block)
        self.analysis = np.concatenate([_rise(2 * block - overlap), fade[::-1]])
        flat = block - overlap
        self.synthesis = (
            np.concatenate([zeros(flat), fade**2, zeros(flat) + 1, fade[::-1] ** 2]) / self.analysis
        )
        self.overlap_samples = overlap
        self.frame = zeros(2 * block)
        self.carried = zeros(2 * block)


@routine
def analyse(windows: Windows, two_blocks: Floats1, spectrum: Floats2) -> None:
    multiply(two_blocks, windows.analysis, windows.frame)
    to_spectrum(windows.transform, windows.frame, 0, spectrum)


@routine
def synthesise(windows: Windows, spectrum: Floats2, output: Floats1) -> None:
    """Write the block that ended `overlap_samples` before the analysed frame did."""
    frame, carried, block = windows.frame, windows.carried, len(output)
    to_samples(windows.transform, spectrum, 0, frame)
    multiply(frame, windows.synthesis, frame)
    start = block - windows.overlap_samples
    for n in range(0, block, LANES):
        store(output, n, load(frame, start + n) + load(carried, start + n))
    copy(frame[block:], carried[:block])
