"""The reference's spectra, worked out once for all microphones.

Each microphone's engine gates its own reference, since one alone may have crosstalk. While that changes
nothing they all see the same, so the first engine to reach a block leaves its results for the others.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.alignment.correlation import SPECTRUM_BINS
from echocfb.compiled import Floats2, Floats3, State, array_of, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, recent
from echocfb.dsp.vectors import copy
from echocfb.dsp.windows import LONG_FRAME_BLOCKS, Window, analyse
from echocfb.engine.buffers import CAPACITY_FRAMES
from echocfb.settings import Settings
from echocfb.suppression.bands import BANDS
from echocfb.suppression.reference_bands import ReferenceBands, measure_reference


class SharedAnalyses(State):
    """A ring with room for the longest call, or with none if there is one microphone."""

    block_numbers: Annotated[NDArray[np.int64], array_of(np.int64, 1)]
    spectra: Floats3  # (block, channel and re/im, bin)
    bands: Floats2

    def __init__(self, settings: Settings) -> None:
        blocks = CAPACITY_FRAMES // Framing(settings.sample_rate).block_samples + 1
        blocks *= settings.mic_channels > 1
        self.block_numbers, self.bands = zeros(blocks, dtype=np.int64), zeros(blocks, BANDS)
        self.spectra = zeros(blocks, 2 * settings.reference_channels, SPECTRUM_BINS)


class ReferenceAnalysis(State):
    shared: SharedAnalyses
    window: Window
    spectra: Floats3  # (channel, re/im, bin), for the delay search.
    has_bands: bool
    bands: ReferenceBands  # For the suppressor, if there is one.
    blocks: int
    gated_blocks: int  # Until the last gated block has left the frames.

    def __init__(self, shared: SharedAnalyses, window: Window, bands: ReferenceBands | None) -> None:
        self.shared, self.window = shared, window
        self.spectra = zeros(shared.spectra.shape[1] // 2, 2, SPECTRUM_BINS)
        if bands:
            self.has_bands, self.bands = True, bands


@routine
def analyse_reference(
    state: ReferenceAnalysis, reference: History, searched: History, was_gated: bool
) -> None:
    """Take in the newest block: of `reference` for the suppressor, of `searched` for the delay search."""
    state.blocks += 1
    state.gated_blocks = LONG_FRAME_BLOCKS if was_gated else max(state.gated_blocks - 1, 0)
    numbers = state.shared.block_numbers
    shares = len(numbers) > 0 and state.gated_blocks == 0
    slot = state.blocks % len(numbers) if shares else 0
    if shares and numbers[slot] == state.blocks:
        _exchange(state, slot, True)
        return
    for channel in range(len(state.spectra)):
        analyse(state.window, recent(searched, channel, len(state.window.taper), 0), state.spectra[channel])
    if state.has_bands:
        measure_reference(state.bands, reference)
    if shares:
        numbers[slot] = state.blocks
        _exchange(state, slot, False)


@routine
def _exchange(state: ReferenceAnalysis, slot: int, takes: bool) -> None:
    for row in range(2 * len(state.spectra)):
        own, shared = state.spectra[row >> 1, row & 1], state.shared.spectra[slot, row]
        copy(shared if takes else own, own if takes else shared)
    if state.has_bands:
        own, shared = state.bands.powers, state.shared.bands[slot]
        copy(shared if takes else own, own if takes else shared)
