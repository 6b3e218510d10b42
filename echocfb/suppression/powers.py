"""One block's spectra, their powers by bin and by band, and the reference's recent past."""

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    conjugate,
    load,
    load_complex,
    maximum,
    power,
    splat,
    splat_complex,
    sqrt,
    store,
    store_complex,
    times_i,
)
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History, recent, ring_slot
from echocfb.dsp.vectors import TINY_AMPLITUDE, TINY_POWER, copy
from echocfb.dsp.windows import Windows, analyse
from echocfb.suppression.bands import BANDED_BINS, BANDS, mean_power, to_bands
from echocfb.suppression.long_window import FRAME_BLOCKS, LongWindow, analyse_long, push

# COHERENCE is between the error and the echo estimate. LATEST and RESIDUAL come from frames of two
# blocks: the error's power, and what the filters expect of it.
MIC, ERROR, ESTIMATE, REFERENCE, COHERENCE, LATEST, RESIDUAL = ROWS = range(7)
# A level follows the louder moments of its signal, and outlasts pauses.
LEVEL_RISE, LEVEL_RELEASE = BLOCK_S / 0.15, BLOCK_S / 5.0
COHERENCE_SMOOTHING = BLOCK_S / 0.06


class Powers(State):
    window: LongWindow
    short_windows: Windows
    mic_frame: Floats1
    error_frame: Floats1
    error: Floats2  # Its whole spectrum. The others are only needed up to 8 kHz.
    spectrum: Floats2
    short_spectrum: Floats2
    cross: Floats2  # Of the error and the estimate, smoothed.
    cross_scale: Floats1  # What its magnitude would be if they kept in step.
    bins: Floats2  # In the rows named above.
    bands: Floats2
    reference_history: Floats2  # (block, band), a ring
    newest: int
    mic_level: float
    error_level: float
    reference_level: float

    def __init__(self, framing: Framing, short_windows: Windows) -> None:
        frame_samples = FRAME_BLOCKS * framing.block_samples
        bins, banded_bins = frame_samples // 2, min(frame_samples // 2, BANDED_BINS)
        self.window, self.short_windows = LongWindow(framing), short_windows
        self.mic_frame, self.error_frame = zeros(frame_samples), zeros(frame_samples)
        self.error, self.spectrum = zeros(2, bins), zeros(2, banded_bins)
        self.short_spectrum = zeros(2, banded_bins // 2)
        self.cross, self.cross_scale = zeros(2, banded_bins), zeros(banded_bins)
        self.bins = zeros(len(ROWS), max(BANDED_BINS, bins))
        self.bands = zeros(len(ROWS), BANDS)
        self.reference_history = zeros(framing.blocks(SEARCHED_MS), BANDS)


@routine
def measure(state: Powers, mic: Floats1, error: Floats1, reference: History, residual_power: Floats1) -> None:
    """Take in a block of the microphone and of the linear output."""
    push(state.mic_frame, mic)
    push(state.error_frame, error)
    _measure_error(state)
    _measure_mic(state)
    _measure_reference(state, reference)
    copy(residual_power, state.bins[RESIDUAL, : len(residual_power)])
    for row in range(LATEST):
        to_bands(state.bins[row], 1, state.bands[row])
    for row in range(LATEST, len(state.bins)):
        to_bands(state.bins[row], 2, state.bands[row])
    state.mic_level = _follow(state.mic_level, mean_power(state.bands[MIC]))
    state.error_level = _follow(state.error_level, mean_power(state.bands[ERROR]))
    state.reference_level = _follow(state.reference_level, mean_power(state.bands[REFERENCE]))
    state.newest = (state.newest or len(state.reference_history)) - 1
    copy(state.bands[REFERENCE], state.reference_history[state.newest])


@routine
def _measure_error(state: Powers) -> None:
    analyse_long(state.window, state.error_frame, state.error)
    for k in range(0, state.error.shape[1], LANES):
        store(state.bins, (ERROR, k), power(load_complex(state.error, k)))
    analyse(state.short_windows, state.error_frame[len(state.error_frame) // 2 :], state.short_spectrum)
    for k in range(0, state.short_spectrum.shape[1], LANES):
        store(state.bins, (LATEST, k), power(load_complex(state.short_spectrum, k)))


@routine
def _measure_mic(state: Powers) -> None:
    analyse_long(state.window, state.mic_frame, state.spectrum)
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
def _measure_reference(state: Powers, reference: History) -> None:
    for channel in range(len(reference.samples)):
        analyse_long(state.window, recent(reference, channel, len(state.mic_frame), 0), state.spectrum)
        for k in range(0, state.spectrum.shape[1], LANES):
            others = load(state.bins, (REFERENCE, k)) if channel else splat(0)
            store(state.bins, (REFERENCE, k), others + power(load_complex(state.spectrum, k)))


@routine
def _follow(level: float, block_power: float) -> float:
    return level + (LEVEL_RISE if block_power > level else LEVEL_RELEASE) * (block_power - level)


@routine
def loudest_reference(state: Powers, first_lag: int, last_lag: int, loudest: Floats1) -> float:
    """Find each band's largest power over a range of lags in blocks, and return their mean."""
    history = state.reference_history
    for b in range(0, BANDS, LANES):
        store(loudest, b, splat(0))
    for lag in range(max(first_lag, 0), min(last_lag + 1, len(history))):
        slot = ring_slot(state.newest, lag, len(history))
        for b in range(0, BANDS, LANES):
            store(loudest, b, maximum(load(loudest, b), load(history, (slot, b))))
    return mean_power(loudest)


@routine
def add_reference(state: Powers, lag: int, share: float, bands: Floats1) -> None:
    history = state.reference_history
    slot = ring_slot(state.newest, min(max(lag, 0), len(history) - 1), len(history))
    for b in range(0, BANDS, LANES):
        store(bands, b, load(bands, b) + load(history, (slot, b)) * share)
