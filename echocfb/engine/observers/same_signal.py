"""Notices that the microphone is the reference, but for a gain or half a sample: it has no own sound."""

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, copy, dot

EXACT_SHARE = 0.01  # No loudspeaker and room leave a sound this close to what was sent, in shape and time.
QUIET_SHARE = 0.01  # Of the loudest stretch. What is much quieter is noise, which may well differ.
STREAM_KEPT = 1 - BLOCK_S / 1.0
INTERLEAVED_LAGS, PEAK_KEPT = 8, 1 - BLOCK_S / 20.0


class SameSignalTest(State):
    left_share: float  # That a copy may leave of any stretch.
    loudest_energy: float
    own_energy: float  # The most that one has left beyond that.
    is_same: bool


@routine
def note_leftover(test: SameSignalTest, mic_energy: float, left_energy: float, kept: float) -> None:
    """Of a stretch, once the reference is subtracted at its best gain. `kept` is the share of the past."""
    test.loudest_energy = max(mic_energy, kept * test.loudest_energy)
    test.own_energy = max(left_energy - test.left_share * mic_energy, kept * test.own_energy, TINY_POWER)
    test.is_same = test.own_energy < QUIET_SHARE * test.left_share * test.loudest_energy


class GainFit(State):
    """A stream's best gain for each channel of the reference."""

    cross_energy: Floats1
    reference_energy: Floats1

    def __init__(self, channels: int) -> None:
        self.cross_energy, self.reference_energy = zeros(channels), zeros(channels)


@routine
def compare_signals(test: SameSignalTest, fit: GainFit, mic: Floats1, reference: Floats2) -> None:
    mic_energy = left_energy = dot(mic, mic)
    if mic_energy <= SILENT_POWER * len(mic):
        return
    for channel in range(len(reference)):
        cross, energy = dot(mic, reference[channel]), dot(reference[channel], reference[channel])
        fit.cross_energy[channel] = STREAM_KEPT * fit.cross_energy[channel] + cross + TINY_POWER
        fit.reference_energy[channel] = STREAM_KEPT * fit.reference_energy[channel] + energy + TINY_POWER
        gain = fit.cross_energy[channel] / fit.reference_energy[channel]
        left_energy = min(left_energy, mic_energy - gain * (2 * cross - gain * energy))
    note_leftover(test, mic_energy, left_energy, STREAM_KEPT)


class InterleavingTest(State):
    """Mono audio that is read as two channels gives one side its even samples, and the other its odd ones."""

    sides: Floats2  # A block of each, after the end of the one before.
    gaps: Floats1  # By lag, in the two sides joined again: the correlation from even samples less from odd.
    mic_energy: float
    widest_gap: float  # An echo can match for a while, so the worst moment is remembered.
    loudest_energy: float
    is_one_signal: bool

    def __init__(self, block_samples: int) -> None:
        self.sides, self.gaps = zeros(2, LANES + block_samples), zeros(INTERLEAVED_LAGS)


@routine
def compare_interleaved(test: InterleavingTest, mic: Floats1, reference: Floats1) -> None:
    """One signal has the same correlations from either, however bright it is and unlike the two are."""
    sides, block = test.sides, len(mic)
    for side in range(2):
        copy(sides[side, block:], sides[side, :LANES])
        copy(reference if side else mic, sides[side, LANES:])
    evens, odds = sides[0, :block], sides[1, :block]
    test.widest_gap *= PEAK_KEPT
    for lag in range(len(test.gaps)):
        from_even = dot(evens, sides[lag % 2, lag // 2 :])
        from_odd = dot(odds, sides[1 - lag % 2, (lag + 1) // 2 :])
        test.gaps[lag] = STREAM_KEPT * test.gaps[lag] + from_even - from_odd + TINY_POWER
        test.widest_gap = max(test.widest_gap, abs(test.gaps[lag]))
    test.mic_energy = STREAM_KEPT * test.mic_energy + dot(evens, evens) + TINY_POWER
    test.loudest_energy = max(test.mic_energy, PEAK_KEPT * test.loudest_energy)
    test.is_one_signal = test.widest_gap**2 < EXACT_SHARE * test.loudest_energy**2
