"""What the gain network sees. Every power is relative to another, so the level does not matter.

Offsets and factors only bring each value to about zero mean and unit spread. Changing anything here
means training the network again: see docs/suppressor.md.
"""

import math

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, Lanes, load, maximum, splat, store
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.noise_floor import NoiseFloor, follow_noise
from echocfb.dsp.vectors import TINY_POWER, clip, decibels, fill
from echocfb.suppression.bands import BANDS, mean_power
from echocfb.suppression.echo_state import EchoState
from echocfb.suppression.powers import (
    COHERENCE,
    ERROR,
    ESTIMATE,
    LATEST,
    MIC,
    REFERENCE,
    RESIDUAL,
    Powers,
    add_reference,
    loudest_reference,
)

SCALARS, PLANES = 22, 12  # A plane holds one value a band.
FEATURE_LIMIT = 3.9
UNITS_PER_DB = 1 / 20

DYNAMIC_RANGE = 1e-8  # Powers are floored this far under their signal's level.
PLAYING_SHARE = 0.01  # Of the reference's level.
ERROR_SMOOTHING, NOISE_WINDOW_BLOCKS = 0.15, 128
ROOM_DECAY, HALL_DECAY = 0.75, 0.93  # Of power, per block.
JUMP_BLOCKS = 10  # How far a delay that is known to have jumped may be off.
LIKELY_BLOCKS = 32  # Most delays are shorter.
# A coupling, from a signal to the error, follows a low quantile of their ratio: a local voice only raises it.
FROM_REFERENCE, FROM_ESTIMATE = COUPLINGS = range(2)
COUPLING_RISE_DB, COUPLING_FALL_DB = 0.05, 0.15  # Per block.
FRESH_COUPLING_SPEED = 30.0
FRESHNESS_DECAY = BLOCK_S / 0.3
ERLE_SMOOTHING, BEST_ERLE_RELEASE_DB = BLOCK_S / 0.25, 1.0 * BLOCK_S
LONGEST_PLAYED_S = 5.0


class Features(State):
    scalars: Floats1
    planes: Floats1
    noise: NoiseFloor
    arriving: Floats1  # The reference whose echo is due now.
    possible: Floats1  # All of the reference whose echo could be.
    hall_tail: Floats1
    room_tails: Floats2  # (coupling, band)
    couplings_db: Floats2
    playing: float  # From 0 to 1: how loud `possible` is.
    played_s: float
    restarts: int
    freshness: float  # 1 when the filters are new, decaying with playback.
    mic_energy: float
    error_energy: float
    best_erle_db: float

    def __init__(self) -> None:
        self.scalars, self.planes = zeros(SCALARS), zeros(PLANES * BANDS)
        self.noise = NoiseFloor(BANDS, ERROR_SMOOTHING, NOISE_WINDOW_BLOCKS)
        self.arriving, self.possible, self.hall_tail = zeros(BANDS), zeros(BANDS), zeros(BANDS)
        self.room_tails, self.couplings_db = zeros(len(COUPLINGS), BANDS), zeros(len(COUPLINGS), BANDS)
        self.freshness = 1.0


@routine
def _find_reference(state: Features, powers: Powers, echo_state: EchoState) -> float:
    """Fill `arriving` and `possible`. Returns the power of the reference whose echo is about to come."""
    lag, spread = round(echo_state.delay_blocks), JUMP_BLOCKS * echo_state.jumped
    coming = loudest_reference(powers, lag - 4, lag - 1, state.arriving)
    if echo_state.found:
        loudest_reference(powers, lag - spread, lag + spread, state.arriving)
        loudest_reference(powers, lag - spread - 1, lag + spread + 1, state.possible)
    else:
        loudest_reference(powers, 0, LIKELY_BLOCKS, state.arriving)
        loudest_reference(powers, 0, len(powers.reference_history), state.possible)
    for index in range(echo_state.extra_echoes):
        extra_lag, share = round(echo_state.extra_delays_blocks[index]), echo_state.extra_shares[index]
        add_reference(powers, extra_lag, share, state.arriving)
        add_reference(powers, extra_lag, share, state.possible)
    return coming


@routine
def extract(state: Features, powers: Powers, echo_state: EchoState) -> None:
    """Fill the scalars and planes for the block that `powers` has just measured."""
    coming = _find_reference(state, powers, echo_state)
    if echo_state.must_spare_voice:  # The local voice would look like the reference's echo.
        coming = TINY_POWER
        for bands in (state.arriving, state.possible, powers.bands[REFERENCE], powers.bands[RESIDUAL]):
            fill(bands, 0.0)
    arriving, possible = mean_power(state.arriving), mean_power(state.possible)
    audible = possible > 10 * TINY_POWER
    state.playing = possible / (possible + PLAYING_SHARE * powers.reference_level) if audible else 0.0
    mic, error = mean_power(powers.bands[MIC]), mean_power(powers.bands[ERROR])
    erle = _follow_progress(state, echo_state.restarts, mic, error)
    _fill_planes(state, powers)
    scalars = (
        1.0 * echo_state.found,
        1.0 * echo_state.jumped,
        1.0 * echo_state.peak_is_elsewhere,
        1.0 * echo_state.knows_residual,
        echo_state.mixing_weight,
        echo_state.subtracted_share,
        min(echo_state.significance / 10, FEATURE_LIMIT),
        2 * math.sqrt(echo_state.clipped_share),
        state.playing,
        state.freshness,
        2 * state.played_s / LONGEST_PLAYED_S - 1,
        erle,
        state.best_erle_db * UNITS_PER_DB,
        _ratio(error, powers.error_level) + 1,
        _ratio(powers.mic_level, powers.error_level),
        _ratio(mic, error),
        _ratio(mean_power(powers.bands[ESTIMATE]), error),
        _ratio(mean_power(powers.bands[RESIDUAL]), error),
        _ratio(mean_power(state.noise.least), powers.error_level) + 1.5,
        _ratio(mean_power(powers.bands[REFERENCE]), powers.reference_level) + 1,
        _ratio(coming, powers.reference_level) + 1,
        _ratio(arriving, powers.reference_level) + 1,
    )
    for index in range(len(scalars)):
        state.scalars[index] = scalars[index]


@routine
def _ratio(numerator: float, denominator: float) -> float:
    ratio_db = np.log(np.float32(numerator / denominator)) * (10 / math.log(10))  # Quicker than log10.
    return min(max(ratio_db * UNITS_PER_DB, -FEATURE_LIMIT), FEATURE_LIMIT)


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
def _above_coupling_db(state: Features, coupling: int, b: int, error_db: Lanes, source: Lanes) -> Lanes:
    """How far the error stands above what usually couples into it from a signal."""
    tail = maximum(source, load(state.room_tails, (coupling, b)) * ROOM_DECAY)
    store(state.room_tails, (coupling, b), tail)
    above_db = error_db - decibels(tail) - load(state.couplings_db, (coupling, b))
    speed = 1 + FRESH_COUPLING_SPEED * state.freshness
    step_db = clip(above_db, -COUPLING_FALL_DB * speed, COUPLING_RISE_DB * speed)
    store(
        state.couplings_db, (coupling, b), load(state.couplings_db, (coupling, b)) + step_db * state.playing
    )
    return above_db


@routine
def _fill_planes(state: Features, powers: Powers) -> None:
    bands = powers.bands
    floor = powers.mic_level * DYNAMIC_RANGE + TINY_POWER
    reference_floor = powers.reference_level * DYNAMIC_RANGE + TINY_POWER
    error_level_db = decibels(splat(powers.error_level))
    reference_level_db = decibels(splat(powers.reference_level))
    follow_noise(state.noise, bands[ERROR], floor)
    for b in range(0, BANDS, LANES):
        reference, estimate = load(state.arriving, b) + reference_floor, load(bands, (ESTIMATE, b)) + floor
        hall_tail = maximum(load(state.possible, b) + reference_floor, load(state.hall_tail, b) * HALL_DECAY)
        store(state.hall_tail, b, hall_tail)
        error_db = decibels(load(bands, (ERROR, b)) + floor)
        planes_db = (
            error_db - error_level_db + 20,
            decibels(reference) - reference_level_db + 25,
            decibels(hall_tail) - reference_level_db + 15,
            decibels(estimate) - error_db,
            (decibels(load(bands, (MIC, b)) + floor) - error_db) * 2,
            decibels(load(bands, (RESIDUAL, b)) + floor) - error_db,
            (error_db - decibels(load(state.noise.least, b)) - 10) * 1.5,
            _above_coupling_db(state, FROM_REFERENCE, b, error_db, reference),
            _above_coupling_db(state, FROM_ESTIMATE, b, error_db, estimate),
            load(bands, (COHERENCE, b)) * 50 - 15,
            (decibels(load(bands, (LATEST, b)) + floor) - error_db + 3) * 3,
            (error_db - decibels(load(state.noise.smoothed, b))) * 2,
        )
        for plane in range(PLANES):
            value = clip(planes_db[plane] * UNITS_PER_DB, -FEATURE_LIMIT, FEATURE_LIMIT)
            store(state.planes, plane * BANDS + b, value)
