"""The powers of one block's signals, by bin and by band, and the reference's recent past."""

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.compiled import Floats1, Floats2, Floats3, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, maximum, power, splat, store
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import ring_slot
from echocfb.dsp.vectors import copy
from echocfb.suppression.bands import BANDED_BINS, BANDS, mean_power, to_bands

MIC, ERROR, ESTIMATE, RESIDUAL, REFERENCE = ROWS = range(5)
# A level follows the louder moments of its signal, and outlasts pauses.
LEVEL_RISE, LEVEL_RELEASE = BLOCK_S / 0.15, BLOCK_S / 5.0


class Powers(State):
    bins: Floats2  # In the rows named above.
    bands: Floats2
    reference_history: Floats2  # (block, band), a ring
    newest: int
    mic_level: float
    reference_level: float

    def __init__(self, framing: Framing) -> None:
        self.bins = zeros(len(ROWS), max(BANDED_BINS, framing.block_samples))
        self.bands = zeros(len(ROWS), BANDS)
        self.reference_history = zeros(framing.blocks(SEARCHED_MS), BANDS)


@routine
def _follow(level: float, block_power: float) -> float:
    return level + (LEVEL_RISE if block_power > level else LEVEL_RELEASE) * (block_power - level)


@routine
def measure(state: Powers, mic: Floats2, error: Floats2, reference: Floats3, residual_power: Floats1) -> None:
    """Take in one block's windowed spectra."""
    bins = state.bins
    for k in range(0, mic.shape[1], LANES):
        heard, left = load_complex(mic, k), load_complex(error, k)
        store(bins, (MIC, k), power(heard))
        store(bins, (ERROR, k), power(left))
        store(bins, (ESTIMATE, k), power(heard - left))
        store(bins, (RESIDUAL, k), load(residual_power, k))
        played = splat(0)
        for channel in range(len(reference)):
            played += power(load_complex(reference, (channel, k)))
        store(bins, (REFERENCE, k), played)
    for row in range(len(bins)):
        to_bands(bins[row], state.bands[row])
    state.mic_level = _follow(state.mic_level, mean_power(state.bands[MIC]))
    state.reference_level = _follow(state.reference_level, mean_power(state.bands[REFERENCE]))
    state.newest = (state.newest or len(state.reference_history)) - 1
    copy(state.bands[REFERENCE], state.reference_history[state.newest])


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
