"""One block's spectra, their powers by bin and by band, and the reference's recent past."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.compiled import Floats1, Floats2, State, array_of, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    PACKED,
    as_complex,
    conjugate,
    imaginary,
    load,
    load_complex,
    load_packed,
    maximum,
    power,
    real,
    splat,
    splat_complex,
    sqrt,
    store,
    store_complex,
    store_packed,
    times_i,
)
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import ring_slot
from echocfb.dsp.vectors import TINY_AMPLITUDE, TINY_POWER, copy
from echocfb.dsp.windows import Window, analyse, push
from echocfb.suppression.bands import BANDED_BINS, BANDS, mean_power, to_bands

# COHERENCE is between the error and the echo estimate. LATEST and RESIDUAL come from frames of two
# blocks: the error's power, and what the filters expect of it.
MIC, ERROR, ESTIMATE, COHERENCE, LATEST, RESIDUAL, REFERENCE = ROWS = range(7)
# A level follows the louder moments of its signal, and outlasts pauses.
LEVEL_RISE, LEVEL_RELEASE = BLOCK_S / 0.15, BLOCK_S / 5.0
COHERENCE_SMOOTHING = BLOCK_S / 0.06
HALF = BANDS // 2


class Powers(State):
    window: Window
    short_window: Window
    mic_frame: Floats1
    error_frame: Floats1
    error: Floats2  # Its whole spectrum. The others are only needed up to 8 kHz.
    spectrum: Floats2
    short_spectrum: Floats2
    cross: Floats2  # Of the error and the estimate, smoothed.
    cross_scale: Floats1  # What its magnitude would be if they kept in step.
    bins: Floats2  # In the rows before RESIDUAL.
    bands: Floats2  # In all rows.
    # (block, band), a ring. A word holds a band and its counterpart in the second half.
    reference_history: Annotated[NDArray[np.uint32], array_of(PACKED, 2, (HALF,))]
    newest: int
    mic_level: float
    error_level: float
    reference_level: float

    def __init__(self, framing: Framing, window: Window, short_window: Window) -> None:
        frame_samples = len(window.taper)
        bins, banded_bins = frame_samples // 2, min(frame_samples // 2, BANDED_BINS)
        self.window, self.short_window = window, short_window
        self.mic_frame, self.error_frame = zeros(frame_samples), zeros(frame_samples)
        self.error, self.spectrum = zeros(2, bins), zeros(2, banded_bins)
        self.short_spectrum = zeros(2, banded_bins // 2)
        self.cross, self.cross_scale = zeros(2, banded_bins), zeros(banded_bins)
        self.bins = zeros(RESIDUAL, max(BANDED_BINS, bins))
        self.bands = zeros(len(ROWS), BANDS)
        self.reference_history = zeros(framing.blocks(SEARCHED_MS), HALF, dtype=PACKED)


@routine
def measure(state: Powers, mic: Floats1, error: Floats1, reference: Floats1, residual_power: Floats1) -> None:
    """Take in a block of the microphone and of the linear output, and the reference's bands."""
    push(state.mic_frame, mic)
    push(state.error_frame, error)
    _measure_error(state)
    _measure_mic(state)
    for row in range(LATEST):
        to_bands(state.bins[row], 0, state.bands[row])
    to_bands(state.bins[LATEST], 1, state.bands[LATEST])
    to_bands(residual_power, 1, state.bands[RESIDUAL])
    copy(reference, state.bands[REFERENCE])
    state.mic_level = _follow(state.mic_level, mean_power(state.bands[MIC]))
    state.error_level = _follow(state.error_level, mean_power(state.bands[ERROR]))
    state.reference_level = _follow(state.reference_level, mean_power(state.bands[REFERENCE]))
    state.newest = (state.newest or len(state.reference_history)) - 1
    for b in range(0, HALF, LANES):
        pair = as_complex(load(reference, b), load(reference, HALF + b))
        store_packed(state.reference_history, (state.newest, b), pair)


@routine
def _measure_error(state: Powers) -> None:
    analyse(state.window, state.error_frame, state.error)
    for k in range(0, state.error.shape[1], LANES):
        store(state.bins, (ERROR, k), power(load_complex(state.error, k)))
    analyse(state.short_window, state.error_frame[len(state.error_frame) // 2 :], state.short_spectrum)
    for k in range(0, state.short_spectrum.shape[1], LANES):
        store(state.bins, (LATEST, k), power(load_complex(state.short_spectrum, k)))


@routine
def _measure_mic(state: Powers) -> None:
    analyse(state.window, state.mic_frame, state.spectrum)
    tiny = times_i(splat_complex(TINY_POWER)) + TINY_POWER
    for k in range(0, state.spectrum.shape[1], LANES):
        heard, left = load_complex(state.spectrum, k), load_complex(state.error, k)
        store(state.bins, (MIC, k), power(heard))
        store(state.bins, (ESTIMATE, k), power(heard - left))
        cross, scale = load_complex(state.cross, k), load(state.cross_scale, k)
        # The rounding of `heard - left` must not look like an estimate.
        least = power(left) * 1e-4 + TINY_POWER
        cross += (left * conjugate(heard - left) + tiny - cross) * COHERENCE_SMOOTHING
        scale += (sqrt(power(left)) * sqrt(power(heard - left)) + least - scale) * COHERENCE_SMOOTHING
        store_complex(state.cross, k, cross)
        store(state.cross_scale, k, scale)
        store(state.bins, (COHERENCE, k), power(cross * (1 / scale) + TINY_AMPLITUDE))


@routine
def _follow(level: float, block_power: float) -> float:
    return level + (LEVEL_RISE if block_power > level else LEVEL_RELEASE) * (block_power - level)


@routine
def loudest_reference(state: Powers, first_lag: int, last_lag: int, loudest: Floats1) -> float:
    """Find each band's largest power over a range of lags in blocks, and return their mean."""
    history = state.reference_history
    for b in range(0, HALF, LANES):
        first = second = splat(0)
        for lag in range(max(first_lag, 0), min(last_lag + 1, len(history))):
            pair = load_packed(history, (ring_slot(state.newest, lag, len(history)), b))
            first, second = maximum(first, real(pair)), maximum(second, imaginary(pair))
        store(loudest, b, first)
        store(loudest, HALF + b, second)
    return mean_power(loudest)


@routine
def add_reference(state: Powers, lag: int, share: float, bands: Floats1) -> None:
    history = state.reference_history
    slot = ring_slot(state.newest, min(max(lag, 0), len(history) - 1), len(history))
    for b in range(0, HALF, LANES):
        pair = load_packed(history, (slot, b)) * share
        store(bands, b, load(bands, b) + real(pair))
        store(bands, HALF + b, load(bands, HALF + b) + imaginary(pair))
