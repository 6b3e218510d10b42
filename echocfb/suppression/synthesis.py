"""The way back from a long window's spectrum to samples, by overlap-add."""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.transform import to_samples
from echocfb.dsp.vectors import copy, multiply
from echocfb.dsp.windows import LONG_FRAME_BLOCKS, Window, rise


class Synthesis(State):
    window: Window
    taper: Floats1  # Over the frame's last two blocks. It is zero before them.
    noise_loss: float  # Frames of unrelated noise add up to this much less power than frames of one signal.
    carried: Floats1  # The last frame's last block, waiting for the next frame to overlap it.

    def __init__(self, window: Window) -> None:
        block, overlap = len(window.taper) // LONG_FRAME_BLOCKS, window.overlap_samples
        fade, flat = rise(overlap), block - overlap
        cross_fade = np.concatenate([zeros(flat), fade**2, zeros(flat) + 1, fade[::-1] ** 2])
        self.window, self.taper = window, cross_fade / window.taper[-2 * block :]
        self.noise_loss = float(block / np.mean(window.taper**2) / np.sum(self.taper**2))
        self.carried = zeros(2 * block)


@routine
def synthesise(state: Synthesis, spectrum: Floats2, output: Floats1) -> None:
    """Write the block that ended `overlap_samples` before the analysed frame did."""
    window, carried, block = state.window, state.carried, len(output)
    end = window.frame[: 2 * block]
    to_samples(window.transform, spectrum, 1, end)
    multiply(end, state.taper, end)
    start = block - window.overlap_samples
    for n in range(0, block, LANES):
        store(output, n, load(end, start + n) + load(carried, start + n))
    copy(end[block:], carried[:block])
