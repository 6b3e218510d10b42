"""Notices a sound that the microphone has no later than the reference, even under a louder echo of it.

An echo holds nothing that the reference has yet to play. So both sides are whitened by causal filters, which
leave what is new in each, and those are correlated (Granger's test). Unlike the delay search's, this
correlation is empty before the first arrival, whatever follows that and however periodic the sound.
"""

import math

import numpy as np
from scipy.signal import windows

from echocfb.compiled import Floats1, Floats2, State, routine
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
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History, append, recent
from echocfb.dsp.reserve import reserved
from echocfb.dsp.transform import Transform, to_samples, to_spectrum
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, decibels, dot, fill
from echocfb.dsp.windows import rise
from echocfb.engine.observers.playback_record import LEVEL_RELEASE

FRAME_BLOCKS, BINS = 16, 512  # To 4 kHz, so the correlation has eight steps to the millisecond.
REACH_BLOCKS = 6  # A later echo is not seen.
HOP_BLOCKS, RESTING_HOP_BLOCKS = 8, 32
# Cuts through the lags, from -16 to 0.5 ms. Crosstalk that is later still could be the output, coming back.
CUTS, NO_LAG_CUTS, CUT_STEPS, FIRST_STEP = 33, 2, 4, -127
MEMORY_S, WHITENING_FLOOR = 0.15, 1e-3
LEAST_KEPT = 0.3  # After a pause. One frame alone has high peaks by chance.
PAUSE_SHARE = 3e-4  # Of the reference's level.
CHANCE_PEAK, CLEAR_PEAK = 0.05, 0.12  # A copy has 1.
PRESENT_SHARE, ABSENT_SHARE = 0.3, 0.1  # Of the highest peak after a cut, in the highest before it.
SPEECH_FLATNESS_DB = -8.0  # The mean bin's level against the mean power. Most speech is flatter.
STAYING_SHARE = 0.15  # An echo that is 10 dB under the voice has about this much.
LEAST_TURN_S, CHANGES_TO_PROVE = 0.35, 2  # One change may be a switch.

_FREQUENCIES = np.pi * (np.arange(BINS) + 0.5) / BINS
_TILT = np.abs(1 - 0.9 * np.exp(-1j * _FREQUENCIES)).astype(np.float32)  # Flattens speech.
_BAND = (windows.tukey(BINS, 0.3) / 0.85).astype(np.float32)  # Sharp edges would ring before an arrival.


class Cut(State):
    """Between earlier and later lags. What arrives before it takes turns with playback that comes after."""

    side: int  # 1 in a turn that has an arrival before it, -1 in one that has only later ones.
    other_side_s: float  # In a row.
    changes: int


class FirstArrival(State):
    heard: History  # The engine's own lacks what extensions remove, and one of them may be on the leak.
    frame_transform: Transform
    transform: Transform
    taper: Floats1
    tilt: Floats1
    band: Floats1
    # Scratch.
    frame: Floats1
    mic: Floats2
    reference: Floats2
    # Smoothed, by bin.
    cross: Floats2
    mic_powers: Floats1
    reference_powers: Floats1
    echo: Floats2  # The coherence, when there last were only later arrivals.
    kept: float  # Of those, at the next frame.
    reference_level: float
    cuts: list[Cut]
    waited_blocks: int
    is_alert: bool
    is_sounding: bool  # An arrival that does not have the reference first.
    takes_turns: bool  # With playback that lacks it, so it is the local voice.

    def __init__(self, framing: Framing) -> None:
        half_samples = FRAME_BLOCKS // 2 * framing.block_samples
        self.heard = History(1, FRAME_BLOCKS, FRAME_BLOCKS // 2, framing.block_samples)
        self.frame_transform, self.transform = Transform(half_samples), Transform(BINS)
        self.taper = np.append(rise(half_samples), rise(half_samples)[::-1])
        self.tilt, self.band, self.frame = _TILT, _BAND, reserved(2 * half_samples)
        self.mic, self.reference, self.cross, self.echo = reserved(4, 2, BINS)
        self.mic_powers, self.reference_powers = reserved(2, BINS)
        self.cuts = [Cut() for _ in range(CUTS)]


@routine
def watch_first_arrival(
    state: FirstArrival, mic_block: Floats2, reference: History, is_in_reach: bool
) -> None:
    """Call for each block, and say whether the strongest arrival is within `REACH_BLOCKS`."""
    append(state.heard, mic_block)
    state.waited_blocks += 1
    state.reference_level *= LEVEL_RELEASE
    if state.waited_blocks < (HOP_BLOCKS if state.is_alert else RESTING_HOP_BLOCKS):
        return
    passed_s, state.waited_blocks = BLOCK_S * state.waited_blocks, 0
    state.kept *= math.exp(-passed_s / MEMORY_S)
    if not is_in_reach:
        state.is_alert = state.is_sounding = state.takes_turns = False
    elif _take_frame(state, reference):
        _correlate(state)
        _follow_cuts(state, passed_s)


@routine
def is_heard(state: FirstArrival) -> bool:
    """Whether an early arrival sounds now, and did not only before a pause."""
    return state.is_sounding and state.kept > LEAST_KEPT**3


@routine
def forget_changes(state: FirstArrival) -> None:
    for index in range(CUTS):
        state.cuts[index].side = state.cuts[index].changes = 0
    state.takes_turns = False


@routine
def _take_frame(state: FirstArrival, reference: History) -> bool:
    """False if the reference pauses."""
    _read(state, reference)
    if dot(state.frame, state.frame) < SILENT_POWER * len(state.frame):
        return False
    reference_power = _analyse(state, state.reference)
    state.reference_level = max(state.reference_level, reference_power)
    if reference_power < PAUSE_SHARE * state.reference_level:
        return False
    _read(state, state.heard)
    mic_power = _analyse(state, state.mic)
    weight, state.kept = 1 - max(state.kept, LEAST_KEPT), 1.0
    mic_gain, reference_gain = math.sqrt(weight / mic_power), math.sqrt(weight / reference_power)
    for k in range(0, BINS, LANES):
        heard = load_complex(state.mic, k) * mic_gain
        played = load_complex(state.reference, k) * reference_gain
        news = heard * conjugate(played) + TINY_POWER
        store_complex(state.cross, k, load_complex(state.cross, k) * (1 - weight) + news)
        floor = weight * WHITENING_FLOOR
        store(state.mic_powers, k, load(state.mic_powers, k) * (1 - weight) + power(heard) + floor)
        store(
            state.reference_powers, k, load(state.reference_powers, k) * (1 - weight) + power(played) + floor
        )
    return True


@routine
def _read(state: FirstArrival, history: History) -> None:
    """The sum of its channels, tapered. A history gives only half a frame at a time."""
    frame, half = state.frame, len(state.frame) // 2
    fill(frame, 0.0)
    for channel in range(len(history.samples)):
        for first in (0, half):
            samples = recent(history, channel, half, half - first)
            for n in range(0, half, LANES):
                at = first + n
                store(frame, at, load(frame, at) + load(samples, n) * load(state.taper, at))


@routine
def _analyse(state: FirstArrival, spectrum: Floats2) -> float:
    """Returns the mean power of a bin."""
    to_spectrum(state.frame_transform, state.frame, 0, spectrum)
    powers = splat(0)
    for k in range(0, BINS, LANES):
        tilted = load_complex(spectrum, k) * load(state.tilt, k)
        store_complex(spectrum, k, tilted)
        powers += power(tilted)
    return total(powers) / BINS + TINY_POWER


@routine
def _correlate(state: FirstArrival) -> None:
    """Into `frame`. The causal filters' phase comes from the first half of the cepstrum."""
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
    to_samples(state.transform, spectrum, 0, state.frame[: 2 * BINS])


@routine
def _least_peak(state: FirstArrival) -> float:
    """Held notes have nothing new in them, and what leaks from the frame's edges passes for arrivals."""
    levels_db = splat(0)
    for k in range(0, BINS, LANES):
        levels_db += decibels(load(state.reference_powers, k))
    return CLEAR_PEAK * 10 ** (max(SPEECH_FLATNESS_DB - total(levels_db) / BINS, 0.0) / 20)


@routine
def _echo_stays(state: FirstArrival, is_alone: bool) -> bool:
    """Whether the response that was last heard with no early arrival is a part of the present one."""
    likeness, energy = splat(0), splat(0)
    for k in range(0, BINS, LANES):
        coherence = load_complex(state.cross, k) * _whitening(state, k)
        if is_alone:
            store_complex(state.echo, k, coherence)
        echo = load_complex(state.echo, k)
        likeness += real(coherence * conjugate(echo))
        energy += power(echo)
    return total(likeness) > STAYING_SHARE * total(energy)


@routine
def _whitening(state: FirstArrival, k: int) -> Lanes:
    return load(state.band, k) / sqrt(load(state.mic_powers, k) * load(state.reference_powers, k))


@routine
def _follow_cuts(state: FirstArrival, passed_s: float) -> None:
    curve, peaks, later_peaks = state.frame[: 2 * BINS], state.mic[0], state.mic[1]
    fill(peaks, 0.0)
    for step in range(FIRST_STEP, BINS):
        index = min((step - FIRST_STEP) // CUT_STEPS, CUTS + 1)
        peaks[index] = max(peaks[index], abs(curve[step + len(curve) * (step < 0)]))
    earliest, later_peaks[CUTS] = 0.0, peaks[CUTS + 1]
    for index in range(CUTS - 1, -1, -1):
        later_peaks[index] = max(later_peaks[index + 1], peaks[index + 1])
        earliest = max(earliest, peaks[index])
    least_peak = _least_peak(state)
    echo_stays = _echo_stays(state, _is_empty(earliest, later_peaks[CUTS - 1]))
    highest, state.is_alert, state.is_sounding, state.takes_turns = 0.0, False, False, False
    for index in range(CUTS):
        cut, peak, next_peak, later = state.cuts[index], peaks[index], peaks[index + 1], later_peaks[index]
        is_present = peak > max(least_peak, highest, next_peak, PRESENT_SHARE * later)
        highest = max(highest, peak)
        side = 1 if is_present else -1 if _is_empty(highest, later) and later > next_peak else 0
        if side:
            cut.other_side_s = (cut.other_side_s + passed_s) * (side != cut.side)
        if cut.other_side_s > LEAST_TURN_S:
            cut.changes += cut.side != 0
            cut.side, cut.other_side_s = side, 0.0
        is_proven = cut.changes + (cut.side < 0) >= CHANGES_TO_PROVE  # Once it sounds.
        is_unsettled = side != cut.side and (side != 0 or (cut.side > 0 and highest < least_peak))
        state.is_alert |= is_proven or is_unsettled
        state.is_sounding |= is_present
        # With no lag, a loudspeaker that was changed for another and back is likelier, unless both sound.
        is_proven &= index < CUTS - NO_LAG_CUTS or echo_stays
        state.takes_turns |= is_proven and highest > max(least_peak, PRESENT_SHARE * later)


@routine
def _is_empty(peak: float, later_peak: float) -> bool:
    return later_peak > 2 * CLEAR_PEAK and peak**2 < (ABSENT_SHARE * later_peak) ** 2 + CHANCE_PEAK**2
