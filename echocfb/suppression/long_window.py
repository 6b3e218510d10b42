"""Spectra of the last four blocks, and the way back to samples.

The analysis window rises slowly and falls within the overlap. So a spectrum parts the harmonics of two
voices, while overlap-add delays the signal by the overlap alone.
"""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import Framing
from echocfb.dsp.transform import Transform, to_samples, to_spectrum
from echocfb.dsp.vectors import copy, multiply
from echocfb.dsp.windows import rise

FRAME_BLOCKS = 4


class LongWindow(State):
    transform: Transform
    analysis: Floats1
    synthesis: Floats1  # Over the frame's last two blocks. It is zero before them.
    overlap_samples: int
    noise_loss: float  # Frames of unrelated noise add up to this much less power than frames of one signal.
    frame: Floats1
    carried: Floats1  # The last frame's last block, waiting for the next frame to overlap it.

    def __init__(self, framing: Framing) -> None:
        block, overlap = framing.block_samples, framing.overlap_samples
        fade, flat = rise(overlap), block - overlap
        self.transform = Transform(FRAME_BLOCKS * block // 2)
        self.analysis = np.concatenate([rise(FRAME_BLOCKS * block - overlap), fade[::-1]])
        cross_fade = np.concatenate([zeros(flat), fade**2, zeros(flat) + 1, fade[::-1] ** 2])
        self.synthesis = cross_fade / self.analysis[-2 * block :]
        self.overlap_samples = overlap
        self.noise_loss = float(block / np.mean(self.analysis**2) / np.sum(self.synthesis**2))
        self.frame = zeros(FRAME_BLOCKS * block)
        self.carried = zeros(2 * block)


@routine
def push(frame: Floats1, block: Floats1) -> None:
    """Move a frame on by a block."""
    kept = len(frame) - len(block)
    copy(frame[len(block) :], frame[:kept])
    copy(block, frame[kept:])


@routine
def analyse_long(window: LongWindow, frame: Floats1, spectrum: Floats2) -> None:
    multiply(frame, window.analysis, window.frame)
    to_spectrum(window.transform, window.frame, 0, spectrum)


@routine
def synthesise(window: LongWindow, spectrum: Floats2, output: Floats1) -> None:
    """Write the block that ended `overlap_samples` before the analysed frame did."""
    carried, block = window.carried, len(output)
    end = window.frame[: 2 * block]
    to_samples(window.transform, spectrum, 1, end)
    multiply(end, window.synthesis, end)
    start = block - window.overlap_samples
    for n in range(0, block, LANES):
        store(output, n, load(end, start + n) + load(carried, start + n))
    copy(end[block:], carried[:block])
