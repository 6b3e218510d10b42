"""Notices that the microphone is the reference, but for a gain or half a sample: it has no own sound."""

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import History, recent
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, dot

EXACT_SHARE = 0.01  # No loudspeaker and room leave a sound this close to what was sent, in shape and time.
QUIET_SHARE = 0.01  # Of the loudest stretch. What is much quieter is noise, which may well differ.
STREAM_KEPT = 1 - BLOCK_S / 1.0
COMPARED_LAGS, PEAK_KEPT = 6, 1 - BLOCK_S / 20.0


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


class SameSpectrumTest(State):
    """Every second or third sample of a sound has one spectrum, whichever sample comes first."""

    block_samples: int
    gaps: Floats1  # By lag: the microphone's autocorrelation less the reference's.
    mic_energy: float
    widest_gap: float  # An echo can match for a while, so the worst moment is remembered.
    loudest_energy: float

    def __init__(self, block_samples: int) -> None:
        self.block_samples, self.gaps = block_samples, zeros(COMPARED_LAGS)


@routine
def compare_spectra(test: SameSpectrumTest, mic: History, reference: History, channel: int) -> bool:
    """Take in the newest block, and say whether the two have been the same."""
    block = test.block_samples
    heard, played = recent(mic, 0, block, 0), recent(reference, channel, block, 0)
    test.widest_gap *= PEAK_KEPT
    for lag in range(len(test.gaps)):
        gap = dot(heard, recent(mic, 0, block, lag)) - dot(played, recent(reference, channel, block, lag))
        test.gaps[lag] = STREAM_KEPT * test.gaps[lag] + gap + TINY_POWER
        test.widest_gap = max(test.widest_gap, abs(test.gaps[lag]))
    test.mic_energy = STREAM_KEPT * test.mic_energy + dot(heard, heard) + TINY_POWER
    test.loudest_energy = max(test.mic_energy, PEAK_KEPT * test.loudest_energy)
    return test.widest_gap**2 < EXACT_SHARE * test.loudest_energy**2
