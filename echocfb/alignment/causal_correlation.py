"""A correlation that is empty before the first arrival, whatever follows that.

An echo holds nothing that the reference has yet to play. So both sides are whitened by causal filters, which
leave what is new in each (Granger's test). The phase transform of the delay search would mirror every
reflection to before the arrival, and would bury a weak first arrival under a strong later one.
"""

import math

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine
from echocfb.compiled.lanes import (
    LANES,
    Lanes,
    as_complex,
    conjugate,
    imaginary,
    load,
    load_complex,
    power,
    real,
    splat,
    sqrt,
    store,
    store_complex,
    total,
)
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, recent
from echocfb.dsp.reserve import reserved
from echocfb.dsp.transform import Transform, to_samples, to_spectrum
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, decibels, dot, fill
from echocfb.dsp.windows import rise, taper

FRAME_BLOCKS, BINS = 16, 512  # To 4 kHz, so the curve has eight steps to the millisecond.
MEMORY_S, LEVEL_MEMORY_S = 0.15, 20.0
LEAST_KEPT = 0.3  # After a pause. One frame alone has high peaks by chance.
PAUSE_SHARE = 3e-4  # Of the reference's level.
WHITENING_FLOOR = 1e-3

_TILT = aligned(np.abs(1 - 0.9 * np.exp(-1j * np.pi * (np.arange(BINS) + 0.5) / BINS)))
_EDGE = rise(BINS * 3 // 20) ** 2
_BAND = aligned(
    np.concatenate([_EDGE, np.ones(BINS - 2 * len(_EDGE)), _EDGE[::-1]]) / (1 - len(_EDGE) / BINS)
)


class CausalCorrelation(State):
    frame_transform: Transform
    transform: Transform
    taper: Floats1
    tilt: Floats1  # Flattens speech.
    band: Floats1  # Sharp edges would ring before an arrival.
    # Scratch.
    frame: Floats1
    mic: Floats2
    reference: Floats2
    # Smoothed, by bin.
    cross: Floats2
    mic_powers: Floats1
    reference_powers: Floats1
    reference_level: float
    age_s: float  # Of those.
    curve: Floats1  # A copy has 1. The second half holds the lags at which the microphone is first.
    remembered: Floats2  # A coherence.

    def __init__(self, framing: Framing) -> None:
        half_samples = FRAME_BLOCKS // 2 * framing.block_samples
        self.frame_transform, self.transform = Transform(half_samples, reserved), Transform(BINS, reserved)
        self.taper, self.tilt, self.band = taper(2 * half_samples, half_samples), _TILT, _BAND
        self.mic, self.reference, self.cross, self.remembered = reserved(4, 2, BINS)
        self.mic_powers, self.reference_powers = reserved(2, BINS)
        # Each step is done with its scratch before the next, which therefore takes the same memory.
        self.frame, self.curve = self.frame_transform.unwanted.ravel(), self.reference.ravel()
        self.transform.columns = self.frame_transform.columns.ravel()[: 2 * BINS].reshape(2, BINS)
        self.transform.tile = self.frame_transform.tile


@routine
def correlate_causally(state: CausalCorrelation, mic: History, reference: History, passed_s: float) -> bool:
    """Take in the newest frame and renew the curve. False if the reference pauses."""
    state.age_s += passed_s
    state.reference_level *= math.exp(-passed_s / LEVEL_MEMORY_S)
    _read(state, reference)
    if dot(state.frame, state.frame) < SILENT_POWER * len(state.frame):
        return False
    reference_power = _analyse(state, state.reference)
    state.reference_level = max(state.reference_level, reference_power)
    if reference_power < PAUSE_SHARE * state.reference_level:
        return False
    _read(state, mic)
    _smooth(state, _analyse(state, state.mic), reference_power)
    _draw_curve(state)
    return True


@routine
def flatness_db(state: CausalCorrelation) -> float:
    """Of the reference: its mean bin's level against its mean power."""
    levels_db = splat(0)
    for k in range(0, BINS, LANES):
        levels_db += decibels(load(state.reference_powers, k))
    return total(levels_db) / BINS


@routine
def remember_response(state: CausalCorrelation) -> None:
    for k in range(0, BINS, LANES):
        store_complex(state.remembered, k, load_complex(state.cross, k) * _whitening(state, k))


@routine
def remembered_share(state: CausalCorrelation) -> float:
    """How much of that response is in the present one. The same room at another delay has none."""
    likeness, energy = splat(0), splat(0)
    for k in range(0, BINS, LANES):
        remembered = load_complex(state.remembered, k)
        likeness += real(load_complex(state.cross, k) * conjugate(remembered)) * _whitening(state, k)
        energy += power(remembered)
    return total(likeness) / (total(energy) + TINY_POWER)


@routine
def _read(state: CausalCorrelation, history: History) -> None:
    """The sum of its channels, tapered. A history gives only a block at a time."""
    frame, block = state.frame, len(state.frame) // FRAME_BLOCKS
    fill(frame, 0.0)
    for channel in range(len(history.samples)):
        for first in range(0, len(frame), block):
            samples = recent(history, channel, block, len(frame) - block - first)
            for n in range(0, block, LANES):
                at = first + n
                store(frame, at, load(frame, at) + load(samples, n) * load(state.taper, at))


@routine
def _analyse(state: CausalCorrelation, spectrum: Floats2) -> float:
    """Returns the mean power of a bin."""
    to_spectrum(state.frame_transform, state.frame, 0, spectrum)
    powers = splat(0)
    for k in range(0, BINS, LANES):
        tilted = load_complex(spectrum, k) * load(state.tilt, k)
        store_complex(spectrum, k, tilted)
        powers += power(tilted)
    return total(powers) / BINS + TINY_POWER


@routine
def _smooth(state: CausalCorrelation, mic_power: float, reference_power: float) -> None:
    """Loud and quiet frames count the same."""
    kept, state.age_s = max(math.exp(-state.age_s / MEMORY_S), LEAST_KEPT), 0.0
    mic_gain, reference_gain = math.sqrt((1 - kept) / mic_power), math.sqrt((1 - kept) / reference_power)
    floor = (1 - kept) * WHITENING_FLOOR
    for k in range(0, BINS, LANES):
        heard = load_complex(state.mic, k) * mic_gain
        played = load_complex(state.reference, k) * reference_gain
        news = heard * conjugate(played) + TINY_POWER
        store_complex(state.cross, k, load_complex(state.cross, k) * kept + news)
        store(state.mic_powers, k, load(state.mic_powers, k) * kept + power(heard) + floor)
        store(state.reference_powers, k, load(state.reference_powers, k) * kept + power(played) + floor)


@routine
def _draw_curve(state: CausalCorrelation) -> None:
    """The causal filters' phase comes from the first half of the cepstrum."""
    spectrum, cepstrum = state.mic, state.frame[:BINS]
    for k in range(0, BINS, LANES):
        ratio_db = decibels(load(state.mic_powers, k) / load(state.reference_powers, k))
        store_complex(spectrum, k, as_complex(ratio_db * (math.log(10) / 10), splat(0)))
    to_samples(state.transform, spectrum, 0, cepstrum)
    to_spectrum(state.transform, cepstrum, 0, spectrum)
    for k in range(0, BINS, LANES):
        angle = imaginary(load_complex(spectrum, k)) * (-1 / 32)  # Small enough for a short series.
        turn = as_complex(1 - angle * angle * 0.5, angle - angle * angle * angle * (1 / 6))
        for _ in range(5):
            turn = turn * turn
        store_complex(spectrum, k, load_complex(state.cross, k) * turn * _whitening(state, k))
    to_samples(state.transform, spectrum, 0, state.curve)


@routine
def _whitening(state: CausalCorrelation, k: int) -> Lanes:
    return load(state.band, k) / sqrt(load(state.mic_powers, k) * load(state.reference_powers, k))
