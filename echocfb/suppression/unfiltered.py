"""Spares the output the engine's high-pass, which would thin music and turn its phase.

Each bin of the output is some share of the high-passed microphone's. It gets the same share of what that
filter took. So where nothing is removed the microphone passes as it came, but for an offset.

A voice in a call is better off without the thumps and rumble, so a stream does this only for music.
"""

import math

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    conjugate,
    load,
    load_complex,
    maximum,
    minimum,
    power,
    store_complex,
)
from echocfb.dsp.framing import Framing
from echocfb.dsp.high_pass import high_pass_response
from echocfb.dsp.history import History, append, recent
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.vectors import TINY_POWER
from echocfb.dsp.windows import LONG_FRAME_BLOCKS, analyse
from echocfb.suppression.powers import Powers

OFFSET_CORNER_HZ = 5.0  # An offset that came and went with the gains would thump.
# The filters hardly hear bass, so where they remove some, most of what they leave is echo too. A bin's level
# is given back in full only if it keeps this much of its power. Its phase always is.
KEPT_SHARE = 0.5


class Unfiltered(State):
    offset_blocker: Recursion
    block: Floats2  # (1, sample)
    mic: History
    lookahead_samples: int
    is_heard: bool  # An engine with no high-pass needs none of this.
    is_always: bool  # For files.
    spectrum: Floats2
    passed: Floats1  # The high-pass's gain in the lowest bins.

    def __init__(self, framing: Framing, bins: int) -> None:
        pole = math.exp(-2 * math.pi * OFFSET_CORNER_HZ / framing.sample_rate)
        self.offset_blocker = Recursion([(1 + pole) / 2, -(1 + pole) / 2], [1.0, -pole])
        self.block, self.spectrum = zeros(1, framing.block_samples), zeros(2, bins)
        bin_hz = framing.sample_rate / (LONG_FRAME_BLOCKS * framing.block_samples)
        self.passed = aligned(abs(high_pass_response((np.arange(LANES) + 0.5) * bin_hz, framing.sample_rate)))
        self.lookahead_samples = framing.lookahead_samples
        held_blocks = -(-self.lookahead_samples // framing.block_samples)
        self.mic = History(1, LONG_FRAME_BLOCKS + held_blocks, LONG_FRAME_BLOCKS, framing.block_samples)


@routine
def hear_unfiltered(state: Unfiltered, mic: Floats1) -> None:
    """The newest block, ahead of the lookahead and the high-pass."""
    run_recursion(state.offset_blocker, mic, state.block[0])
    append(state.mic, state.block)
    state.is_heard = True


@routine
def undo_high_pass(state: Unfiltered, powers: Powers, music: float) -> None:
    """In `powers.error`, which holds the output by now. `music` goes from 0 to 1."""
    given_back = 1.0 if state.is_always else music
    if given_back == 0 or not state.is_heard:
        return
    frame = recent(state.mic, 0, len(powers.window.taper), state.lookahead_samples)
    analyse(powers.window, frame, state.spectrum)
    for k in range(0, state.spectrum.shape[1], LANES):
        heard, left = load_complex(powers.spectrum, k), load_complex(powers.error, k)
        share = left * (conjugate(heard) * (1 / (maximum(power(heard), power(left)) + TINY_POWER)))
        undone = left + (load_complex(state.spectrum, k) - heard) * share
        if k == 0:
            undone *= minimum(maximum(load(state.passed, 0), power(share) * (1 / KEPT_SHARE)), 1)
        store_complex(powers.error, k, left + (undone - left) * given_back)
