"""Remembers the loud playback that the microphone heard least of. No echo path can be much stronger."""

from echocfb.alignment.correlation import BINS, band_power
from echocfb.compiled import Floats3, State, routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER

SMOOTHING = BLOCK_S / 0.1
MIC_RELEASE = 1 - BLOCK_S / 0.25  # An echo that is ahead of its reference still counts.
LEVEL_RELEASE = 1 - BLOCK_S / 20.0
LOUD_SHARE = 0.1  # Of the reference's level. Devices gate what is much fainter.
# Of loud playback. A record takes three stretches in a row: an echo may be on its way, or gated for a moment.
STRETCH_S = 0.25
RECORD_DECAY = 0.95  # Per stretch: a record that is not matched lapses after about 10 s of playback.
# A path is ruled out if it is this many times stronger, in power. One path varies less from sound to sound.
IMPOSSIBLE_FACTOR = 30.0


class PlaybackRecord(State):
    """Powers are in the speech band."""

    silent_power: float
    mic_power: float
    held_mic_power: float
    reference_power: float
    reference_level: float
    stretch_s: float
    stretch_mic_energy: float
    stretch_reference_energy: float
    last_gain: float  # Of the last stretch, and of the one before.
    gain_before: float
    least_gain: float
    its_power: float  # The reference's, then. Zero if there is no record.
    was_in_line: bool  # The microphone has kept near the record since the last surge.
    surges: bool  # In this block, it became louder than any echo of the reference could be.

    def __init__(self, block_samples: int) -> None:
        self.silent_power = SILENT_POWER * BINS * block_samples


@routine
def note_playback(record: PlaybackRecord, mic_spectrum: Floats3, reference_spectra: Floats3) -> None:
    mic_power = _band_power(mic_spectrum)
    record.mic_power += SMOOTHING * (mic_power - record.mic_power)
    record.reference_power += SMOOTHING * (_band_power(reference_spectra) - record.reference_power)
    record.held_mic_power = max(record.mic_power, record.held_mic_power * MIC_RELEASE)
    record.reference_level = max(record.reference_power, record.reference_level * LEVEL_RELEASE)
    loud_power = max(LOUD_SHARE * record.reference_level, record.silent_power)
    record.surges = record.was_in_line and rules_out(record, record.mic_power / record.reference_power)
    record.was_in_line &= not record.surges
    is_muted = mic_power < 10 * TINY_POWER
    if record.reference_power < loud_power or is_muted:
        return
    record.stretch_s += BLOCK_S
    record.stretch_mic_energy += BLOCK_S * record.held_mic_power
    record.stretch_reference_energy += BLOCK_S * record.reference_power
    if record.stretch_s >= STRETCH_S:
        gain = record.stretch_mic_energy / record.stretch_reference_energy
        lasting_gain = max(gain, record.last_gain, record.gain_before)
        record.its_power *= RECORD_DECAY if record.gain_before > 0 else 1.0
        if record.gain_before > 0 and (lasting_gain < record.least_gain or record.its_power < loud_power):
            record.least_gain, record.its_power = (
                lasting_gain,
                record.stretch_reference_energy / record.stretch_s,
            )
        record.gain_before, record.last_gain = record.last_gain, gain
        record.was_in_line = not rules_out(record, gain)
        record.stretch_s = record.stretch_mic_energy = record.stretch_reference_energy = 0.0


@routine
def count_as_heard(record: PlaybackRecord) -> None:
    """The microphone holds a trace of this playback, however faint, so it sets no record."""
    record.last_gain = record.gain_before = 0.0


@routine
def forget_record(record: PlaybackRecord) -> None:
    record.its_power = 0.0


@routine
def rules_out(record: PlaybackRecord, echo_gain: float) -> bool:
    """Whether playback has gone unheard that a path of this power gain would have carried."""
    was_loud = record.its_power > LOUD_SHARE * record.reference_level
    return was_loud and echo_gain > IMPOSSIBLE_FACTOR * record.least_gain


@routine
def is_loud(record: PlaybackRecord) -> bool:
    return record.reference_power > LOUD_SHARE * record.reference_level


@routine
def is_audible(record: PlaybackRecord) -> bool:
    return record.reference_power > LOUD_SHARE**2 * record.reference_level


@routine
def _band_power(spectra: Floats3) -> float:
    powers = 0.0
    for channel in range(len(spectra)):
        powers += band_power(spectra[channel])
    return powers
