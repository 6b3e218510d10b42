"""Windowed spectra of the last few blocks.

The window rises slowly and falls within the overlap. So it favours the present, and a long one parts the
harmonics of two voices while overlap-add delays the signal by the overlap alone.
"""

from functools import cache

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.transform import Transform, to_spectrum
from echocfb.dsp.vectors import copy, multiply

SHORT_FRAME_BLOCKS, LONG_FRAME_BLOCKS = 2, 4


def rise(length: int) -> Floats1:
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length).astype(np.float32)


def quick_ramp(block_samples: int) -> Floats1:
    """From 0 to 1 within the first quarter of a block, for changing a gain without a click."""
    return np.minimum(np.arange(1, block_samples + 1, dtype=np.float32) * 4 / block_samples, 1)


@cache
def taper(frame_samples: int, overlap_samples: int) -> Floats1:
    return aligned(np.concatenate([rise(frame_samples - overlap_samples), rise(overlap_samples)[::-1]]))


class Window(State):
    transform: Transform
    taper: Floats1
    overlap_samples: int
    frame: Floats1  # Scratch.

    def __init__(self, framing: Framing, frame_blocks: int) -> None:
        frame_samples = frame_blocks * framing.block_samples
        self.transform = Transform(frame_samples // 2)
        self.taper = taper(frame_samples, framing.overlap_samples)
        self.overlap_samples = framing.overlap_samples
        self.frame = zeros(frame_samples)


@routine
def push(frame: Floats1, block: Floats1) -> None:
    """Move a frame on by a block."""
    kept = len(frame) - len(block)
    copy(frame[len(block) :], frame[:kept])
    copy(block, frame[kept:])


@routine
def analyse(window: Window, frame: Floats1, spectrum: Floats2) -> None:
    multiply(frame, window.taper, window.frame)
    to_spectrum(window.transform, window.frame, 0, spectrum)
