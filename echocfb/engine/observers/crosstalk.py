"""Gathers the evidence on a peak that has the microphone first: crosstalk, or a reference that is late."""

from echocfb.compiled import State, routine
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.observers.crosstalk_filter import (
    CrosstalkFilter,
    estimate_crosstalk,
    learn_crosstalk,
    restart,
)
from echocfb.engine.observers.playback_record import LEVEL_RELEASE
from echocfb.engine.signals import Signals

SMOOTHING = BLOCK_S / 0.1
# The share of the reference that the filter leaves: of anything related to the microphone, and of a copy.
RELATED_SHARE, COPY_SHARE = 0.6, 0.04
EXPECTED_RELATED_SHARE = 0.85
# Of the microphone's level. Pauses teach nothing: noise gates keep them out of the crosstalk.
SPOKEN_SHARE = 0.003
MISSING_SHARE = 0.01  # Speech is missing from a reference that stays this far under its crosstalk.
REFERENCE_RELEASE = 1 - BLOCK_S / 0.4  # Until then, the microphone may hold the echo of what was played.


class CrosstalkDetector(State):
    filter: CrosstalkFilter
    lookahead_samples: int
    lag_samples: int  # From the microphone to the reference.
    weighed_s: float
    unrelated_s: float  # In a row.
    # The filter's energies, smoothed.
    mic_energy: float
    reference_energy: float
    error_energy: float
    held_reference_energy: float
    mic_level: float
    # Sums over the blocks in which the two signals were related.
    related_s: float
    copy_s: float
    related_mic_energy: float
    related_reference_energy: float
    missing_s: float

    def __init__(self, framing: Framing, signals: Signals) -> None:
        self.filter = CrosstalkFilter(framing, signals.mic, signals.reference, signals.window.transform)
        self.lookahead_samples = signals.lookahead_samples


@routine
def begin_weighing(detector: CrosstalkDetector, lag_samples: int, is_new_path: bool) -> None:
    restart(detector.filter, lag_samples)
    detector.lag_samples = lag_samples
    detector.unrelated_s = detector.mic_energy = detector.reference_energy = detector.error_energy = 0.0
    if is_new_path:
        detector.weighed_s = detector.related_s = detector.copy_s = 0.0
        detector.related_mic_energy = detector.related_reference_energy = 0.0


@routine
def run_filter(detector: CrosstalkDetector, peak_is_sounding: bool) -> None:
    block = detector.filter
    estimate_crosstalk(block, 0)
    is_related = block.error_energy < RELATED_SHARE * block.reference_energy
    detector.mic_level = max(block.mic_energy, detector.mic_level * LEVEL_RELEASE)
    is_spoken = block.mic_energy > SPOKEN_SHARE * detector.mic_level
    if is_spoken and (peak_is_sounding or (is_related and detector.unrelated_s == 0)):
        learn_crosstalk(block, 0)


@routine
def gather_evidence(detector: CrosstalkDetector, is_expected: bool) -> None:
    block = detector.filter
    detector.weighed_s += BLOCK_S
    detector.mic_energy += SMOOTHING * (block.mic_energy - detector.mic_energy)
    detector.reference_energy += SMOOTHING * (block.reference_energy - detector.reference_energy)
    detector.error_energy += SMOOTHING * (block.error_energy - detector.error_energy)
    detector.held_reference_energy = max(
        block.reference_energy, detector.held_reference_energy * REFERENCE_RELEASE
    )
    related_share = EXPECTED_RELATED_SHARE if is_expected else RELATED_SHARE
    if detector.error_energy < related_share * detector.reference_energy:
        detector.unrelated_s = detector.missing_s = 0.0
        if block.error_energy < related_share * block.reference_energy:
            detector.related_s += BLOCK_S
            detector.related_mic_energy += block.mic_energy
            detector.related_reference_energy += block.reference_energy
            detector.copy_s += BLOCK_S * (detector.error_energy < COPY_SHARE * detector.reference_energy)
        return
    detector.unrelated_s += BLOCK_S
    detector.missing_s += BLOCK_S * (detector.held_reference_energy < MISSING_SHARE * block.estimate_energy)


@routine
def crosstalk_gain(detector: CrosstalkDetector) -> float:
    """In power, from the microphone to the reference."""
    return (detector.related_reference_energy + TINY_POWER) / (detector.related_mic_energy + TINY_POWER)
