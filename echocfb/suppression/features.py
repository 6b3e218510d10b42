"""What the gain network sees. Every power is relative to another, so the level does not matter.

Changing anything here means training the network again: see tools/train_suppressor.py.
"""

import math

from echocfb.alignment.correlation import SPARE_MS
from echocfb.compiled import Floats1, Floats2, Floats3, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, maximum, power, splat, store, total
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import ring_slot
from echocfb.dsp.noise_floor import NoiseFloor, follow_noise
from echocfb.dsp.vectors import TINY_POWER, clip, copy, decibels
from echocfb.limits import MAX_DELAY_MS
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bands
from echocfb.suppression.briefing import Briefing

# The feature vector: some scalars, then planes of one value a band.
SCALARS, PLANES = 32, 8
FEATURES = SCALARS + PLANES * BANDS
FEATURE_LIMIT = 3.9
UNITS_PER_DB = 1 / 20

MIC, ERROR, ESTIMATE, RESIDUAL, REFERENCE = range(5)  # Rows of `powers`.

LEVEL_RISE, LEVEL_RELEASE = BLOCK_S / 0.15, BLOCK_S / 5.0
DYNAMIC_RANGE = 1e-8  # Powers are floored this far under their signal's level.
ERROR_SMOOTHING = 0.15  # Per block.
NOISE_WINDOW_BLOCKS = 128
TAIL_DECAY = 0.75  # Per block: a typical room.
JUMP_BLOCKS = 10  # How far a delay that is known to have jumped may be off.
# The leak, from reference to error, follows a low quantile of their ratio: a local voice only raises it.
LEAK_RISE_DB, LEAK_FALL_DB = 0.05, 0.15  # Per block.
FRESH_LEAK_SPEED = 30.0
FRESHNESS_DECAY = BLOCK_S / 0.3
ERLE_SMOOTHING, BEST_ERLE_RELEASE_DB = BLOCK_S / 0.25, 1.0 * BLOCK_S
SEARCH_S = 5.0


class Features(State):
    values: Floats1
    bins: Floats2  # Power spectra, in the rows named above.
    powers: Floats2  # The same, by band.
    reference_history: Floats2  # (block, band), a ring
    newest: int
    mic_level: float
    reference_level: float
    noise: NoiseFloor
    reference_tail: Floats1
    leak_db: Floats1
    playing: float  # From 0 to 1: how much of the reference's echo is arriving.
    restarts: int
    freshness: float  # 1 when the filters are new, decaying with playback.
    searched_s: float
    mic_energy: float
    error_energy: float
    best_erle_db: float

    def __init__(self, framing: Framing) -> None:
        self.values = zeros(FEATURES)
        self.bins, self.powers = zeros(5, max(BANDED_BINS, framing.block_samples)), zeros(5, BANDS)
        self.reference_history = zeros(framing.blocks(MAX_DELAY_MS + SPARE_MS), BANDS)
        self.noise = NoiseFloor(BANDS, ERROR_SMOOTHING, NOISE_WINDOW_BLOCKS)
        self.reference_tail, self.leak_db = zeros(BANDS), zeros(BANDS)
        self.freshness = 1.0


@routine
def _mean(bands: Floats1) -> float:
    sums = splat(0)
    for b in range(0, BANDS, LANES):
        sums += load(bands, b)
    return total(sums) / BANDS + TINY_POWER


@routine
def _follow(level: float, mean_power: float) -> float:
    return level + (LEVEL_RISE if mean_power > level else LEVEL_RELEASE) * (mean_power - level)


@routine
def _measure(state: Features, briefing: Briefing, mic: Floats2, error: Floats2, reference: Floats3) -> None:
    bins = state.bins
    for k in range(0, mic.shape[1], LANES):
        heard, left = load_complex(mic, k), load_complex(error, k)
        store(bins, (MIC, k), power(heard))
        store(bins, (ERROR, k), power(left))
        store(bins, (ESTIMATE, k), power(heard - left))
        store(bins, (RESIDUAL, k), load(briefing.residual_power, k))
        played = splat(0)
        for channel in range(len(reference)):
            played += power(load_complex(reference, (channel, k)))
        store(bins, (REFERENCE, k), played)
    for row in range(len(bins)):
        to_bands(bins[row], state.powers[row])
    state.mic_level = _follow(state.mic_level, _mean(state.powers[MIC]))
    state.reference_level = _follow(state.reference_level, _mean(state.powers[REFERENCE]))
    state.newest = (state.newest or len(state.reference_history)) - 1
    copy(state.powers[REFERENCE], state.reference_history[state.newest])


@routine
def _loudest_reference(state: Features, first_lag: int, last_lag: int) -> float:
    """Put each band's largest power over a range of lags into `powers`, and return their mean."""
    history, loudest = state.reference_history, state.powers[REFERENCE]
    for b in range(0, BANDS, LANES):
        store(loudest, b, splat(0))
    for lag in range(max(first_lag, 0), min(last_lag + 1, len(history))):
        slot = ring_slot(state.newest, lag, len(history))
        for b in range(0, BANDS, LANES):
            store(loudest, b, maximum(load(loudest, b), load(history, (slot, b))))
    return _mean(loudest)


@routine
def _fill_planes(state: Features, floor: float) -> None:
    powers, values, speed = state.powers, state.values, 1 + FRESH_LEAK_SPEED * state.freshness
    reference_floor = state.reference_level * DYNAMIC_RANGE + TINY_POWER
    mic_level_db, reference_level_db = (
        decibels(splat(state.mic_level)),
        decibels(splat(state.reference_level)),
    )
    for b in range(0, BANDS, LANES):
        reference = load(powers, (REFERENCE, b)) + reference_floor
        tail = maximum(reference, load(state.reference_tail, b) * TAIL_DECAY)
        store(state.reference_tail, b, tail)
        error_db, tail_db, leak_db = (
            decibels(load(powers, (ERROR, b)) + floor),
            decibels(tail),
            load(state.leak_db, b),
        )
        above_leak_db = error_db - tail_db - leak_db
        step_db = clip(above_leak_db, -LEAK_FALL_DB * speed, LEAK_RISE_DB * speed)
        store(state.leak_db, b, leak_db + step_db * state.playing)
        planes = (
            error_db - mic_level_db + 25,
            decibels(reference) - reference_level_db + 25,
            above_leak_db,
            decibels(load(powers, (ESTIMATE, b)) + floor) - error_db,
            (decibels(load(powers, (MIC, b)) + floor) - error_db) * 2,
            decibels(load(powers, (RESIDUAL, b)) + floor) - error_db,
            error_db - decibels(load(state.noise.least, b)) - 10,
            (error_db - decibels(load(state.noise.smoothed, b))) * 2,
        )
        for plane in range(PLANES):
            value = clip(planes[plane] * UNITS_PER_DB, -FEATURE_LIMIT, FEATURE_LIMIT)
            store(values, SCALARS + plane * BANDS + b, value)
            if plane >= 5:  # These reach the recurrent layer only as means over 16 bands.
                values[4 * plane + b // LANES] = total(value) / LANES


@routine
def _ratio(numerator: float, denominator: float) -> float:
    return min(max(10 * UNITS_PER_DB * math.log10(numerator / denominator), -FEATURE_LIMIT), FEATURE_LIMIT)


@routine
def extract(state: Features, briefing: Briefing, mic: Floats2, error: Floats2, reference: Floats3) -> None:
    """Fill `state.values` from one block's windowed spectra."""
    _measure(state, briefing, mic, error, reference)
    mic_mean, error_mean = _mean(state.powers[MIC]), _mean(state.powers[ERROR])
    newest_mean, lag = _mean(state.powers[REFERENCE]), int(briefing.delay_blocks)
    coming_mean = _loudest_reference(state, lag - 4, lag - 1)
    # While the delay is unknown, the echo may be that of anything played lately.
    spread = (JUMP_BLOCKS if briefing.jumped else 0) if briefing.found else len(state.reference_history)
    arriving_mean = _loudest_reference(state, lag - spread, lag + 1 + spread)
    state.playing = arriving_mean / (arriving_mean + 0.01 * state.reference_level)
    state.playing *= arriving_mean > 10 * TINY_POWER

    if briefing.restarts != state.restarts:
        state.restarts, state.freshness = briefing.restarts, 1.0
    state.freshness += TINY_POWER - FRESHNESS_DECAY * state.playing * state.freshness
    state.searched_s = min(state.searched_s + BLOCK_S * state.playing, SEARCH_S)
    state.mic_energy += ERLE_SMOOTHING * state.playing * (mic_mean - state.mic_energy)
    state.error_energy += ERLE_SMOOTHING * state.playing * (error_mean - state.error_energy)
    erle = _ratio(state.mic_energy + TINY_POWER, state.error_energy + TINY_POWER)
    state.best_erle_db = max(erle / UNITS_PER_DB, state.best_erle_db - BEST_ERLE_RELEASE_DB * state.playing)

    floor = state.mic_level * DYNAMIC_RANGE + TINY_POWER
    follow_noise(state.noise, state.powers[ERROR], floor)
    _fill_planes(state, floor)
    values = state.values
    values[0], values[1], values[2] = briefing.found, briefing.jumped, briefing.peak_is_elsewhere
    values[3], values[4], values[5] = (
        briefing.knows_residual,
        briefing.mixing_weight,
        briefing.subtracted_share,
    )
    values[6], values[7] = (
        min(briefing.significance / 10, FEATURE_LIMIT),
        math.sqrt(briefing.clipped_share) * 2,
    )
    values[8], values[9], values[10] = state.playing, state.freshness, 2 * state.searched_s / SEARCH_S
    values[11], values[12] = erle, state.best_erle_db * UNITS_PER_DB
    values[13], values[14] = _ratio(error_mean, state.mic_level) + 1, _ratio(mic_mean, error_mean)
    values[15] = _ratio(_mean(state.powers[ESTIMATE]), error_mean)
    values[16] = _ratio(_mean(state.noise.least), state.mic_level) + 2
    values[17] = _ratio(newest_mean, state.reference_level) + 1
    values[18] = _ratio(coming_mean, state.reference_level) + 1
    values[19] = _ratio(arriving_mean, state.reference_level) + 1
