"""What the gain network sees. Every power is relative to another, so the level does not matter.

Offsets and factors only bring each value to about zero mean and unit spread. Changing anything here
means training the network again: see docs/suppressor.md.
"""

import math

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, maximum, splat, store, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.noise_floor import NoiseFloor, follow_noise
from echocfb.dsp.vectors import TINY_POWER, clip, decibels
from echocfb.suppression.bands import BANDS, mean_power
from echocfb.suppression.briefing import Briefing
from echocfb.suppression.powers import ERROR, ESTIMATE, MIC, REFERENCE, RESIDUAL, Powers, loudest_reference

# The feature vector: some scalars, then planes of one value a band. The first planes reach the
# recurrent layer whole; the others as means over groups of 16 bands, which end the scalars.
SCALARS, PLANES, WHOLE_PLANES, GROUPS = 32, 8, 5, BANDS // LANES
FEATURES = SCALARS + PLANES * BANDS
FEATURE_LIMIT = 3.9
UNITS_PER_DB = 1 / 20

DYNAMIC_RANGE = 1e-8  # Powers are floored this far under their signal's level.
PLAYING_SHARE = 0.01  # Of the reference's level.
ERROR_SMOOTHING, NOISE_WINDOW_BLOCKS = 0.15, 128
TAIL_DECAY = 0.75  # Per block: a typical room.
JUMP_BLOCKS = 10  # How far a delay that is known to have jumped may be off.
# The leak, from reference to error, follows a low quantile of their ratio: a local voice only raises it.
LEAK_RISE_DB, LEAK_FALL_DB = 0.05, 0.15  # Per block.
FRESH_LEAK_SPEED = 30.0
FRESHNESS_DECAY = BLOCK_S / 0.3
ERLE_SMOOTHING, BEST_ERLE_RELEASE_DB = BLOCK_S / 0.25, 1.0 * BLOCK_S
LONGEST_PLAYED_S = 5.0


class Features(State):
    values: Floats1
    noise: NoiseFloor
    arriving: Floats1  # The reference whose echo is due now.
    reference_tail: Floats1
    leak_db: Floats1
    playing: float  # From 0 to 1: how loud `arriving` is.
    played_s: float
    restarts: int
    freshness: float  # 1 when the filters are new, decaying with playback.
    mic_energy: float
    error_energy: float
    best_erle_db: float

    def __init__(self) -> None:
        self.values = zeros(FEATURES)
        self.noise = NoiseFloor(BANDS, ERROR_SMOOTHING, NOISE_WINDOW_BLOCKS)
        self.arriving, self.reference_tail, self.leak_db = zeros(BANDS), zeros(BANDS), zeros(BANDS)
        self.freshness = 1.0


@routine
def extract(state: Features, powers: Powers, briefing: Briefing) -> None:
    """Fill `state.values` for the block that `powers` has just measured."""
    lag = int(briefing.delay_blocks)
    coming = loudest_reference(powers, lag - 4, lag - 1, state.arriving)
    # While the delay is unknown, the echo may be that of anything played lately.
    spread = (JUMP_BLOCKS if briefing.jumped else 0) if briefing.found else len(powers.reference_history)
    arriving = loudest_reference(powers, lag - spread, lag + 1 + spread, state.arriving)
    audible = arriving > 10 * TINY_POWER
    state.playing = arriving / (arriving + PLAYING_SHARE * powers.reference_level) if audible else 0.0
    mic, error = mean_power(powers.bands[MIC]), mean_power(powers.bands[ERROR])
    erle = _follow_progress(state, briefing.restarts, mic, error)
    _fill_planes(state, powers)
    scalars = (
        1.0 * briefing.found,
        1.0 * briefing.jumped,
        1.0 * briefing.peak_is_elsewhere,
        1.0 * briefing.knows_residual,
        briefing.mixing_weight,
        briefing.subtracted_share,
        min(briefing.significance / 10, FEATURE_LIMIT),
        2 * math.sqrt(briefing.clipped_share),
        state.playing,
        state.freshness,
        2 * state.played_s / LONGEST_PLAYED_S,
        erle,
        state.best_erle_db * UNITS_PER_DB,
        _ratio(error, powers.mic_level) + 1,
        _ratio(mic, error),
        _ratio(mean_power(powers.bands[ESTIMATE]), error),
        _ratio(mean_power(state.noise.least), powers.mic_level) + 2,
        _ratio(mean_power(powers.bands[REFERENCE]), powers.reference_level) + 1,
        _ratio(coming, powers.reference_level) + 1,
        _ratio(arriving, powers.reference_level) + 1,
    )
    for index in range(len(scalars)):
        state.values[index] = scalars[index]


@routine
def _ratio(numerator: float, denominator: float) -> float:
    return min(max(10 * UNITS_PER_DB * math.log10(numerator / denominator), -FEATURE_LIMIT), FEATURE_LIMIT)


@routine
def _follow_progress(state: Features, restarts: int, mic_power: float, error_power: float) -> float:
    """How new the filters are and how well they do. Returns their recent ERLE as a feature."""
    if restarts != state.restarts:
        state.restarts, state.freshness = restarts, 1.0
    state.freshness += TINY_POWER - FRESHNESS_DECAY * state.playing * state.freshness
    state.played_s = min(state.played_s + BLOCK_S * state.playing, LONGEST_PLAYED_S)
    state.mic_energy += ERLE_SMOOTHING * state.playing * (mic_power - state.mic_energy)
    state.error_energy += ERLE_SMOOTHING * state.playing * (error_power - state.error_energy)
    erle = _ratio(state.mic_energy + TINY_POWER, state.error_energy + TINY_POWER)
    state.best_erle_db = max(erle / UNITS_PER_DB, state.best_erle_db - BEST_ERLE_RELEASE_DB * state.playing)
    return erle


@routine
def _fill_planes(state: Features, powers: Powers) -> None:
    bands, leak_speed = powers.bands, 1 + FRESH_LEAK_SPEED * state.freshness
    floor = powers.mic_level * DYNAMIC_RANGE + TINY_POWER
    reference_floor = powers.reference_level * DYNAMIC_RANGE + TINY_POWER
    follow_noise(state.noise, bands[ERROR], floor)
    for b in range(0, BANDS, LANES):
        reference = load(state.arriving, b) + reference_floor
        tail = maximum(reference, load(state.reference_tail, b) * TAIL_DECAY)
        store(state.reference_tail, b, tail)
        error_db = decibels(load(bands, (ERROR, b)) + floor)
        above_leak_db = error_db - decibels(tail) - load(state.leak_db, b)
        step_db = clip(above_leak_db, -LEAK_FALL_DB * leak_speed, LEAK_RISE_DB * leak_speed)
        store(state.leak_db, b, load(state.leak_db, b) + step_db * state.playing)
        planes_db = (
            error_db - decibels(splat(powers.mic_level)) + 25,
            decibels(reference) - decibels(splat(powers.reference_level)) + 25,
            above_leak_db,
            decibels(load(bands, (ESTIMATE, b)) + floor) - error_db,
            (decibels(load(bands, (MIC, b)) + floor) - error_db) * 2,
            decibels(load(bands, (RESIDUAL, b)) + floor) - error_db,
            error_db - decibels(load(state.noise.least, b)) - 10,
            (error_db - decibels(load(state.noise.smoothed, b))) * 2,
        )
        for plane in range(PLANES):
            value = clip(planes_db[plane] * UNITS_PER_DB, -FEATURE_LIMIT, FEATURE_LIMIT)
            store(state.values, SCALARS + plane * BANDS + b, value)
            if plane >= WHOLE_PLANES:
                state.values[SCALARS - (PLANES - plane) * GROUPS + b // LANES] = total(value) / LANES
