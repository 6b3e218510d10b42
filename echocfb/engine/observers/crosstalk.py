"""Gathers the evidence on a peak that has the microphone first: crosstalk, or a reference that is late.

Each side is predicted from the other. A room cannot be undone, so the source predicts better than its copy.
"""

import math

from echocfb.compiled import State, routine
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.observers.playback_record import LEVEL_RELEASE
from echocfb.engine.observers.predictor import RESTART_BLOCKS, Predictor, estimate, learn, restart
from echocfb.engine.signals import LONGEST_READ_BLOCKS, Signals

SMOOTHING = BLOCK_S / 0.1
# The share of one side that its prediction leaves, if the two are related.
RELATED_SHARE, EXPECTED_RELATED_SHARE = 0.6, 0.85
ONE_WAY_SHARE = 0.25  # The same, if only the microphone can be predicted.
EXACT_DB = 23.0  # Beyond this, only the noise on either side tells two predictions apart.
MEMORY_S = 2.0  # Of related sound.
# Of the microphone's level. Pauses teach nothing: noise gates keep them out of the crosstalk.
SPOKEN_SHARE = 0.003
MISSING_SHARE = 0.01  # Speech is missing from a reference that stays this far under its crosstalk.
REFERENCE_RELEASE = 1 - BLOCK_S / 0.4  # Until then, the microphone may hold the echo of what was played.


class CrosstalkDetector(State):
    reference: History  # Ahead of the gate. Kept only while the detector runs.
    backward: Predictor  # Of the reference, from the microphone.
    forward: Predictor
    filters_erle: float  # Of the echo filters, if they are on this peak. They follow drift, and so do better.
    lookahead_samples: int
    lag_samples: int  # From the microphone to the reference.
    weighed_s: float
    unrelated_s: float  # In a row.
    # The predictors' energies, smoothed.
    mic_energy: float
    reference_energy: float
    error_energy: float
    forward_mic_energy: float
    forward_error_energy: float
    held_reference_energy: float
    mic_level: float
    is_spoken: bool
    # Over the recent blocks in which the two signals were related.
    related_s: float
    backward_db: float  # What each prediction removes.
    forward_db: float
    related_mic_energy: float
    related_reference_energy: float
    missing_s: float  # Of speech that the reference lacked, since then.

    def __init__(self, framing: Framing, signals: Signals) -> None:
        channels, block = signals.reference_block.shape
        self.reference = History(channels, RESTART_BLOCKS + 2, LONGEST_READ_BLOCKS, block, reserved)
        self.backward = Predictor(framing, signals.mic, self.reference, signals.window.transform)
        self.forward = Predictor(framing, self.reference, signals.mic, signals.window.transform)
        self.lookahead_samples = signals.lookahead_samples


@routine
def begin_weighing(detector: CrosstalkDetector, channel: int, lag_samples: int) -> None:
    restart(detector.backward, 0, lag_samples)
    restart(detector.forward, channel, -max(lag_samples, 1))
    detector.lag_samples = lag_samples
    detector.unrelated_s = detector.mic_energy = detector.reference_energy = detector.error_energy = 0.0
    detector.forward_mic_energy = detector.forward_error_energy = 0.0


@routine
def forget_evidence(detector: CrosstalkDetector) -> None:
    detector.weighed_s = detector.related_s = detector.missing_s = 0.0
    detector.related_mic_energy = detector.related_reference_energy = 0.0


@routine
def run_predictors(detector: CrosstalkDetector, peak_is_sounding: bool) -> None:
    backward, forward = detector.backward, detector.forward
    estimate(backward, 0)
    estimate(forward, 0)
    is_related = backward.error_energy < RELATED_SHARE * backward.target_energy
    detector.mic_level = max(backward.source_energy, detector.mic_level * LEVEL_RELEASE)
    detector.is_spoken = backward.source_energy > SPOKEN_SHARE * detector.mic_level
    if detector.is_spoken and (peak_is_sounding or (is_related and detector.unrelated_s == 0)):
        learn(backward, 0)
        learn(forward, 0)


@routine
def gather_evidence(
    detector: CrosstalkDetector, is_expected: bool, has_its_level: bool, peak_is_sounding: bool
) -> None:
    """`has_its_level` is whether the last block of the reference was as loud as crosstalk alone would be."""
    backward, forward = detector.backward, detector.forward
    detector.weighed_s += BLOCK_S
    detector.mic_energy += SMOOTHING * (backward.source_energy - detector.mic_energy)
    detector.reference_energy += SMOOTHING * (backward.target_energy - detector.reference_energy)
    detector.error_energy += SMOOTHING * (backward.error_energy - detector.error_energy)
    detector.forward_mic_energy += SMOOTHING * (forward.target_energy - detector.forward_mic_energy)
    detector.forward_error_energy += SMOOTHING * (forward.error_energy - detector.forward_error_energy)
    detector.held_reference_energy = max(
        backward.target_energy, detector.held_reference_energy * REFERENCE_RELEASE
    )
    related_share = EXPECTED_RELATED_SHARE if is_expected else RELATED_SHARE
    if detector.error_energy < related_share * detector.reference_energy:
        detector.unrelated_s = detector.missing_s = 0.0
        if detector.is_spoken and backward.error_energy < related_share * backward.target_energy:
            _note_relation(detector)
        return
    detector.unrelated_s += BLOCK_S
    is_echo_like = detector.forward_error_energy < ONE_WAY_SHARE * detector.forward_mic_energy
    if peak_is_sounding and is_echo_like and detector.is_spoken:
        _note_relation(detector)
    is_too_faint = detector.held_reference_energy < MISSING_SHARE * backward.estimate_energy
    detector.missing_s += BLOCK_S * (
        is_too_faint or (has_its_level and detector.is_spoken and not peak_is_sounding)
    )


@routine
def _note_relation(detector: CrosstalkDetector) -> None:
    detector.related_s += BLOCK_S
    weight = BLOCK_S / min(detector.related_s, MEMORY_S)
    backward_db = _removed_db(detector.reference_energy / detector.error_energy)
    forward_erle = max(detector.forward_mic_energy / detector.forward_error_energy, detector.filters_erle)
    forward_db = _removed_db(forward_erle)
    detector.backward_db += weight * (backward_db - detector.backward_db)
    detector.forward_db += weight * (forward_db - detector.forward_db)
    detector.related_mic_energy += weight * (detector.backward.source_energy - detector.related_mic_energy)
    detector.related_reference_energy += weight * (
        detector.backward.target_energy - detector.related_reference_energy
    )


@routine
def _removed_db(erle: float) -> float:
    return min(max(10 * math.log10(erle), 0.0), EXACT_DB)


@routine
def crosstalk_gain(detector: CrosstalkDetector) -> float:
    """In power, from the microphone to the reference."""
    return (detector.related_reference_energy + TINY_POWER) / (detector.related_mic_energy + TINY_POWER)
