"""Where the echo is: a running cross-correlation of the microphone with the reference.

Both signals are whitened (Knapp and Carter's phase transform), and one cross-spectrum is kept for
every lag in whole blocks. The strongest of them gives the delay to a block; its inverse transform
gives it to a fraction of a sample.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, State, array_of, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    PACKED,
    conjugate,
    load,
    load_complex,
    load_packed,
    maximum,
    power,
    splat,
    splat_complex,
    sqrt,
    store_complex,
    store_packed,
    total,
)
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import ring_slot
from echocfb.dsp.reserve import reserved
from echocfb.dsp.transform import Transform, to_samples
from echocfb.dsp.vectors import TINY_AMPLITUDE, TINY_POWER
from echocfb.limits import MAX_DELAY_MS

# 250 to 3,250 Hz: what every loudspeaker plays and every rate carries.
FIRST_BIN, BINS = 4, 48
SPECTRUM_BINS = 64  # The fewest that the transform gives and that hold those.
STEPS_PER_BLOCK = 128  # The resolution of the correlation, before interpolation.
# A reference this late cannot be used, but it can be recognised and reported.
MAX_LATE_MS = 320
SEARCHED_MS = MAX_DELAY_MS + 50  # The extra is for the lookahead and the room.
FORGETTING = BLOCK_S / 0.6  # Per block of playback. Silence forgets nothing.
LEVEL_SMOOTHING = BLOCK_S / 4.0
# Whitening stops this far under a signal's mean level, so that pauses count for little.
WHITENING_FLOOR = 1e-3
# A sound that repeats exactly, as a metronome's does, correlates with all of its reverberation and at every
# period. The mean lag then has this many times the energy of chance.
REPEATING_EXCESS, BEFORE_BLOCKS = 4.0, 7
# Of its periods, the earliest with the reference first is taken: energy counts half for each such time later.
HALVING_S, MIC_FIRST_SHARE = 0.8, 0.5

# Read whole in every block, and precise enough at half the size.
Spectra = Annotated[NDArray[np.uint32], array_of(PACKED, 3, (BINS,))]


class Whitened(State):
    """A signal's recent spectra at unit magnitude."""

    spectra: Spectra  # (block, channel, bin), a ring
    activity: Floats1  # Each block's mean power: near 1 while the signal is on, near 0 in pauses.
    newest: int
    level: float

    def __init__(self, blocks: int, channels: int) -> None:
        self.spectra = zeros(blocks, channels, BINS, dtype=PACKED)
        self.activity = zeros(blocks)


class Correlation(State):
    mic: Whitened
    reference: Whitened
    cross: Spectra  # (lag, channel, bin). Index `late_blocks` is lag 0.
    chance_energy: Floats1  # Each lag's energy if the signals were unrelated.
    energies: Floats1  # What each had in the last search.
    preference: Floats1
    blocks: int
    late_blocks: int
    block_samples: int
    transform: Transform
    padded: Floats2
    curve: Floats1
    # The last peak found.
    peak_lag: int
    peak_channel: int
    peak_samples: float
    significance: float  # In standard deviations of a chance correlation.

    def __init__(self, framing: Framing, channels: int, beside: "Correlation | None" = None) -> None:
        """One made `beside` another shares its reference, and has no lags at which that is late."""
        late_blocks, early_blocks = 0 if beside else framing.blocks(MAX_LATE_MS), framing.blocks(SEARCHED_MS)
        self.mic = Whitened(late_blocks + 1, 1)
        self.reference = beside.reference if beside else Whitened(early_blocks, channels)
        self.cross = (reserved if beside else zeros)(late_blocks + early_blocks, channels, BINS, dtype=PACKED)
        self.chance_energy = zeros(late_blocks + early_blocks)
        self.energies = beside.energies if beside else zeros(late_blocks + early_blocks)
        later = 0.5 ** (np.arange(early_blocks) * BLOCK_S / HALVING_S)
        self.preference = np.append(np.full(late_blocks, MIC_FIRST_SHARE), later)
        self.late_blocks = late_blocks
        self.block_samples = framing.block_samples
        self.transform = beside.transform if beside else Transform(STEPS_PER_BLOCK)
        self.padded = beside.padded if beside else zeros(2, STEPS_PER_BLOCK)
        self.curve = beside.curve if beside else zeros(2 * STEPS_PER_BLOCK)


@routine
def band_power(spectrum: Floats2) -> float:
    """In the band that is correlated."""
    powers = splat(0)
    for k in range(FIRST_BIN, FIRST_BIN + BINS, LANES):
        powers += power(load_complex(spectrum, k))
    return total(powers) + TINY_POWER


@routine
def _whiten(signal: Whitened, spectra: Floats3) -> None:
    channels = spectra.shape[0]
    signal.newest = (signal.newest or len(signal.activity)) - 1
    powers = splat(0)
    for channel in range(channels):
        for k in range(0, BINS, LANES):
            powers += power(load_complex(spectra, (channel, FIRST_BIN + k)))
    signal.level += LEVEL_SMOOTHING * (total(powers) / (channels * BINS) + TINY_POWER - signal.level)
    powers = splat(0)
    for channel in range(channels):
        for k in range(0, BINS, LANES):
            spectrum = load_complex(spectra, (channel, FIRST_BIN + k))
            white = spectrum * (1 / sqrt(power(spectrum) + WHITENING_FLOOR * signal.level))
            store_packed(signal.spectra, (signal.newest, channel, k), white)
            powers += power(white)
    signal.activity[signal.newest] = total(powers) / (channels * BINS)


@routine
def correlate(state: Correlation, mic_spectrum: Floats3, reference_spectra: Floats3, stride: int) -> None:
    """Take in one block's windowed spectra. A `stride` of 2 updates half of the lags, in turn."""
    _whiten(state.reference, reference_spectra)
    correlate_heard(state, mic_spectrum, stride)


@routine
def correlate_heard(state: Correlation, mic_spectrum: Floats3, stride: int) -> None:
    """The same, when the reference's block has been taken in already."""
    mic, reference, cross = state.mic, state.reference, state.cross
    _whiten(mic, mic_spectrum)
    state.blocks += 1
    late_blocks, forgetting = state.late_blocks, np.float32(FORGETTING * stride)
    chance_energy = state.chance_energy
    mic_newest, mic_activity, heard = mic.newest, mic.activity, mic.spectra
    newest, activity, played = reference.newest, reference.activity, reference.spectra
    for lag in range(state.blocks % stride, len(cross), stride):
        m = ring_slot(mic_newest, max(late_blocks - lag, 0), len(mic_activity))
        r = ring_slot(newest, max(lag - late_blocks, 0), len(activity))
        both_active = mic_activity[m] * activity[r]
        if both_active < np.float32(TINY_AMPLITUDE):
            continue
        kept, at = np.float32(1) - forgetting * activity[r], np.uint64(lag)
        chance_energy[at] = kept * kept * chance_energy[at] + np.float32(BINS) * both_active
        for channel in range(cross.shape[1]):
            for k in range(0, BINS, LANES):
                news = load_packed(heard, (m, 0, k)) * conjugate(load_packed(played, (r, channel, k)))
                store_packed(cross, (lag, channel, k), load_packed(cross, (lag, channel, k)) * kept + news)


@routine
def forget(state: Correlation) -> None:
    forget_lags(state, 0, len(state.cross))


@routine
def forget_lags(state: Correlation, first_lag: int, stop_lag: int) -> None:
    for lag in range(max(first_lag, 0), min(stop_lag, len(state.cross))):
        state.chance_energy[lag] = 0
        for channel in range(state.cross.shape[1]):
            for k in range(0, BINS, LANES):
                store_packed(state.cross, (lag, channel, k), splat_complex(0))


@routine
def forget_signal(signal: Whitened) -> None:
    """After a cut in it: what came before would match at a false lag."""
    for index in range(len(signal.activity)):
        signal.activity[index] = 0


@routine
def shift_lags(state: Correlation, blocks: int) -> None:
    """Move all that was gathered to longer or shorter lags. Those at the edge stay as they are."""
    lags = len(state.cross)
    for step in range(lags - abs(blocks)):
        lag = lags - 1 - step if blocks > 0 else step
        state.chance_energy[lag] = state.chance_energy[lag - blocks]
        for channel in range(state.cross.shape[1]):
            for k in range(BINS):
                state.cross[lag, channel, k] = state.cross[lag - blocks, channel, k]


@routine
def _exceeds(values: Floats1, height: float) -> bool:
    """Whether any magnitude does."""
    excess = splat(0)
    for n in range(0, len(values), LANES):
        excess += maximum(maximum(load(values, n), 0 - load(values, n)) - height, 0)
    return total(excess) > 0


@routine
def sharpest_peak(
    state: Correlation, centre_lag: int, channel: int, shape: Floats2, either_sign: bool
) -> tuple[float, int, float]:
    """The highest peak around a lag, of the correlation matched with `shape`.

    Returns its height, its lag index, and its distance in samples from lag 0.
    """
    return sharpest_peak_from(state, centre_lag, channel, shape, either_sign, -math.inf)


@routine
def sharpest_peak_from(
    state: Correlation, centre_lag: int, channel: int, shape: Floats2, either_sign: bool, least_samples: float
) -> tuple[float, int, float]:
    """The same, of those at that distance or more."""
    curve, size = state.curve, len(state.curve)
    best_height, best_lag, best_samples = 0.0, centre_lag, 0.0
    for lag in (centre_lag, centre_lag - 1, centre_lag + 1):  # The likeliest first.
        if not 0 <= lag < len(state.cross):
            continue
        for k in range(0, BINS, LANES):
            matched = load_packed(state.cross, (lag, channel, k)) * conjugate(load_complex(shape, k))
            store_complex(state.padded, FIRST_BIN + k, matched)
        to_samples(state.transform, state.padded, 0, curve)
        for n in range(size if _exceeds(curve, best_height) else 0):
            if abs(curve[n]) <= best_height:
                continue
            # The second half holds the negative shifts, and what wraps round has changed sign.
            wrapped = n >= size // 2
            blocks = lag - state.late_blocks + (n - size * wrapped) / STEPS_PER_BLOCK
            if blocks * state.block_samples >= least_samples and (either_sign or (curve[n] < 0) == wrapped):
                before = curve[n - 1] if n > 0 else -curve[size - 1]
                after = curve[n + 1] if n < size - 1 else -curve[0]
                bend = before - 2 * curve[n] + after
                fraction = min(max(0.5 * (before - after) / bend, -0.5), 0.5) if bend != 0 else 0.0
                steps = n - size * wrapped + fraction
                best_height, best_lag = abs(curve[n]), lag
                best_samples = (lag - state.late_blocks + steps / STEPS_PER_BLOCK) * state.block_samples
    return best_height * STEPS_PER_BLOCK, best_lag, best_samples


@routine
def _onset_of(energies: Floats1, fullest_lag: int, first_lag: int) -> int:
    """Reverberation can be fuller than the arrival, at which the energy rises by over half of that."""
    onset_lag, most_rise = fullest_lag, 0.5 * energies[fullest_lag]
    for lag in range(max(fullest_lag - 2 * BEFORE_BLOCKS, first_lag + BEFORE_BLOCKS), fullest_lag + 1):
        rise = energies[lag] - energies[lag - BEFORE_BLOCKS]
        if rise > most_rise:
            onset_lag, most_rise = lag, rise
    return onset_lag


@routine
def find_peak(state: Correlation, flat_shape: Floats2, first_lag: int) -> None:
    """Update the peak's place and significance, from the lags that start at that index."""
    cross, energies = state.cross, state.energies
    best_excess, best_lag, best_channel, energy_sum, heard = 0.0, first_lag, 0, 0.0, 0.0
    most_energy, fullest_lag, fullest_channel = 0.0, first_lag, 0
    for lag in range(first_lag, len(cross)):
        # One block of evidence is added, so that a lag which has barely been heard cannot win.
        chance_energy, energies[lag] = state.chance_energy[lag] + BINS, 0
        for channel in range(cross.shape[1]):
            powers = splat(0)
            for k in range(0, BINS, LANES):
                powers += power(load_packed(cross, (lag, channel, k)))
            energy = total(powers)
            energies[lag] = max(energies[lag], energy)
            energy_sum += energy
            heard += state.chance_energy[lag]
            if energy > best_excess * chance_energy:
                best_excess, best_lag, best_channel = energy / chance_energy, lag, channel
            if energy * state.preference[lag] > most_energy:
                most_energy, fullest_lag, fullest_channel = energy * state.preference[lag], lag, channel
    # Held notes and vowels correlate by chance more than noise does; the other lags show how much more.
    chance_excess = max(1.0, energy_sum / (heard + BINS))
    if chance_excess > REPEATING_EXCESS:  # Then chance shows only in what comes before the arrival.
        best_lag, best_channel = _onset_of(energies, fullest_lag, first_lag), fullest_channel
        if best_lag - BEFORE_BLOCKS >= first_lag:
            before = energies[best_lag - BEFORE_BLOCKS] / (state.chance_energy[best_lag] + BINS)
            chance_excess = min(max(before, REPEATING_EXCESS / 2), chance_excess)
    height, state.peak_lag, state.peak_samples = sharpest_peak(
        state, best_lag, best_channel, flat_shape, True
    )
    state.peak_channel = best_channel
    state.significance = height / math.sqrt(
        0.5 * chance_excess * (state.chance_energy[state.peak_lag] + BINS)
    )
