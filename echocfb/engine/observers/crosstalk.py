"""Gathers the evidence on a path that may be crosstalk, by predicting each side from the other."""

import math

from echocfb.compiled import Floats2, State, routine
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History, append, mirror
from echocfb.dsp.reserve import reserved
from echocfb.dsp.transform import Transform
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.observers.copy_fit import CopyFit, fit_copy, forget_copy
from echocfb.engine.observers.judge import NEIGHBOUR_DB, SAME_TIME_S, Evidence
from echocfb.engine.observers.playback_record import LEVEL_RELEASE, LOUD_SHARE
from echocfb.engine.observers.predictor import RESTART_BLOCKS, SMOOTHING, Predictor, estimate, learn, restart
from echocfb.engine.observers.same_signal import SameSpectrumTest, compare_spectra
from echocfb.engine.signals import LONGEST_READ_BLOCKS

EARLY_BLOCKS = 0.875  # The predictors start this long before the strongest arrival, if they can.
# The share of one side that its prediction leaves, if the two are related. More will do at a clear peak.
RELATED_SHARE, RELATED_SHARE_AT_PEAK = 0.6, 0.85
EXACT_DB = 30.0  # Beyond this, only the noise on either side tells two predictions apart.
MEMORY_S = 3.0  # Of related sound.
# Of the microphone's level. Pauses teach nothing: noise gates keep them out of the crosstalk.
SPOKEN_SHARE = 0.003
MISSING_SHARE = 0.01  # Speech is missing from a reference that stays this far under its crosstalk.
WEIGHING_S = 0.6  # A new suspect gets this long before it may replace an echo that is being cancelled.
TURN_S = 0.5  # Of sound that the path does not carry.


class CrosstalkDetector(State):
    evidence: Evidence
    reference: History  # Ahead of the gate. Kept only while the detector runs.
    backward: Predictor  # Of the reference, from the microphone.
    forward: Predictor
    copy: CopyFit
    spectra: SameSpectrumTest
    sample_rate: int
    lookahead_samples: int
    lag_samples: int  # From the microphone to the reference.
    weighed_s: float
    unrelated_s: float  # In a row.
    # The predictors' energies, smoothed.
    mic_energy: float
    reference_energy: float
    error_energy: float
    estimate_energy: float
    cross_energy: float  # Of the reference with that estimate of it.
    forward_mic_energy: float
    forward_error_energy: float
    mic_level: float
    is_spoken: bool
    # Over the recent blocks in which the two signals were related.
    related_mic_db: float
    related_mic_energy: float
    related_reference_energy: float
    was_pause: bool  # Beside the newest of those blocks, the others were no speech.
    # Since then: speech that the reference lacked, and playback that did not come by this path.
    missing_s: float
    unheard_s: float
    misfit_s: float  # In a row, in which it was related far less closely than the evidence has it.
    was_interrupted: bool  # By a turn of such playback, which makes two changes once it sounds again.

    def __init__(self, framing: Framing, mic: History, channels: int, transform: Transform) -> None:
        self.evidence = Evidence()
        self.reference = History(
            channels, RESTART_BLOCKS + 2, LONGEST_READ_BLOCKS, framing.block_samples, reserved
        )
        self.backward = Predictor(framing, mic, self.reference, transform)
        self.forward = Predictor(framing, self.reference, mic, transform)
        self.copy, self.spectra = CopyFit(framing), SameSpectrumTest(framing.block_samples)
        self.sample_rate = framing.sample_rate


@routine
def note_reference(detector: CrosstalkDetector, block: Floats2) -> None:
    append(detector.reference, block)


@routine
def recall_reference(detector: CrosstalkDetector, reference: History) -> None:
    """After a time in which it did not run, and the gate was open."""
    mirror(reference, detector.reference)


@routine
def begin_weighing(detector: CrosstalkDetector, channel: int, lag_samples: int) -> None:
    """The backward predictor feeds the gate, so it waits for no more of the microphone than it must."""
    early_samples = int(EARLY_BLOCKS * len(detector.forward.frame) / 2)
    least_samples = round(SAME_TIME_S * detector.sample_rate)
    restart(detector.backward, 0, lag_samples - max(min(lag_samples, early_samples), least_samples))
    restart(detector.forward, channel, -lag_samples - early_samples)
    forget_copy(detector.copy)
    detector.lag_samples, detector.evidence.lag_s = lag_samples, -lag_samples / detector.sample_rate
    detector.unrelated_s = detector.mic_energy = detector.reference_energy = detector.error_energy = 0.0
    detector.forward_mic_energy = detector.forward_error_energy = detector.misfit_s = 0.0
    detector.estimate_energy = detector.cross_energy = 0.0


@routine
def forget_evidence(detector: CrosstalkDetector) -> None:
    evidence = detector.evidence
    evidence.own_turns, detector.was_interrupted = 0, False
    forget_direction(detector)


@routine
def forget_direction(detector: CrosstalkDetector) -> None:
    evidence = detector.evidence
    evidence.related_s = evidence.forward_db = evidence.backward_db = evidence.copy_db = 0.0
    detector.misfit_s = detector.weighed_s = detector.missing_s = detector.unheard_s = 0.0
    detector.related_mic_energy = detector.related_reference_energy = 0.0
    detector.was_pause = False


@routine
def run_predictors(detector: CrosstalkDetector, peak_is_sounding: bool) -> None:
    backward, forward = detector.backward, detector.forward
    estimate(backward, 0)
    estimate(forward, 0)
    fits = _left_share(detector) < RELATED_SHARE
    detector.mic_level = max(backward.source_energy, detector.mic_level * LEVEL_RELEASE)
    detector.is_spoken = backward.source_energy > SPOKEN_SHARE * detector.mic_level
    is_sounding = peak_is_sounding and backward.target_energy > MISSING_SHARE * backward.estimate_energy
    if detector.is_spoken and (is_sounding or (fits and detector.unrelated_s == 0)):
        learn(backward, 0)
        learn(forward, 0)


@routine
def gather_evidence(detector: CrosstalkDetector, is_at_peak: bool) -> None:
    """`is_at_peak` is whether the correlation shows this path."""
    backward, forward = detector.backward, detector.forward
    detector.weighed_s += BLOCK_S
    detector.mic_energy += SMOOTHING * (backward.source_energy - detector.mic_energy)
    detector.reference_energy += SMOOTHING * (backward.target_energy - detector.reference_energy)
    detector.error_energy += SMOOTHING * (backward.error_energy - detector.error_energy)
    detector.estimate_energy += SMOOTHING * (backward.estimate_energy - detector.estimate_energy)
    detector.cross_energy += SMOOTHING * (backward.cross_energy - detector.cross_energy)
    detector.forward_mic_energy += SMOOTHING * (forward.target_energy - detector.forward_mic_energy)
    detector.forward_error_energy += SMOOTHING * (forward.error_energy - detector.forward_error_energy)
    backward_share = detector.error_energy / detector.reference_energy
    forward_share = detector.forward_error_energy / detector.forward_mic_energy
    related_share = RELATED_SHARE_AT_PEAK if is_at_peak else RELATED_SHARE
    if min(backward_share, forward_share) >= related_share:
        detector.unrelated_s += BLOCK_S
        if detector.is_spoken and detector.evidence.related_s > 0 and _is_missing(detector):
            detector.missing_s += BLOCK_S
            detector.evidence.own_turns = max(detector.evidence.own_turns, int(detector.missing_s > TURN_S))
        if _is_unheard(detector):
            note_unheard(detector)
        return
    detector.unrelated_s = 0.0
    if detector.is_spoken and _left_share(detector) < related_share:
        _note_relation(detector, forward_share, backward_share)


@routine
def _left_share(detector: CrosstalkDetector) -> float:
    """Of the last block, by the better predictor."""
    backward, forward = detector.backward, detector.forward
    return min(backward.error_energy / backward.target_energy, forward.error_energy / forward.target_energy)


@routine
def note_unheard(detector: CrosstalkDetector) -> None:
    """Call for each block of playback that did not come by this path."""
    detector.unheard_s += BLOCK_S * (detector.evidence.related_s > TURN_S / 2)
    detector.was_interrupted |= detector.unheard_s > TURN_S


@routine
def count_unheard(detector: CrosstalkDetector, signs: int) -> None:
    """`signs` are of playback that came by another path or by none, before this one or since."""
    detector.evidence.unheard_turns = 2 if detector.was_interrupted else signs


@routine
def note_return(detector: CrosstalkDetector, after_playback: bool, after_local_sound: bool) -> None:
    """This path was weighed before, and has been away for a turn of that kind."""
    detector.was_interrupted, detector.evidence.own_turns = after_playback, 2 * after_local_sound


@routine
def forget_turns(detector: CrosstalkDetector) -> None:
    detector.was_interrupted = False


@routine
def is_related(detector: CrosstalkDetector) -> bool:
    return detector.unrelated_s < WEIGHING_S


@routine
def fills_mic(detector: CrosstalkDetector) -> bool:
    """Whether most of the microphone's sound is on this path. It shows even where the gate is blind."""
    return detector.forward_error_energy < RELATED_SHARE * detector.forward_mic_energy


@routine
def _is_unheard(detector: CrosstalkDetector) -> bool:
    """Whether the microphone is on, and lacks loud playback that this path would have brought."""
    is_loud = detector.reference_energy > LOUD_SHARE * detector.related_reference_energy
    is_faint = crosstalk_gain(detector) * detector.mic_energy < MISSING_SHARE * detector.reference_energy
    return is_loud and is_faint and detector.backward.source_energy > 10 * TINY_POWER


@routine
def _is_missing(detector: CrosstalkDetector) -> bool:
    """Whether the reference lacks the microphone's sound, and does not merely have it at another gain."""
    is_faint = detector.reference_energy < MISSING_SHARE * crosstalk_gain(detector) * detector.mic_energy
    most_energy = detector.reference_energy * detector.estimate_energy
    is_silent = detector.reference_energy < 10 * TINY_POWER
    return is_faint and (is_silent or detector.cross_energy**2 < (1 - RELATED_SHARE_AT_PEAK) * most_energy)


@routine
def _note_relation(detector: CrosstalkDetector, forward_share: float, backward_share: float) -> None:
    evidence = detector.evidence
    evidence.own_turns = 2 if detector.missing_s > TURN_S else evidence.own_turns
    detector.missing_s = detector.unheard_s = 0.0
    mic_db = 10 * math.log10(detector.backward.source_energy)
    is_far_louder = detector.related_mic_db - mic_db < 10 * math.log10(SPOKEN_SHARE)
    detector.was_pause = is_far_louder and evidence.related_s > 0
    evidence.related_s += BLOCK_S
    weight = BLOCK_S / min(evidence.related_s, MEMORY_S)
    detector.related_mic_db += weight * (mic_db - detector.related_mic_db)
    evidence.forward_db += weight * (_removed_db(detector.forward, forward_share) - evidence.forward_db)
    backward_db = _removed_db(detector.backward, backward_share)
    evidence.backward_db += weight * (backward_db - evidence.backward_db)
    forward = detector.forward
    copy_share = fit_copy(
        detector.copy, forward.target, forward.source, forward.source_channel, detector.lag_samples
    )
    evidence.copy_db += weight * (min(-10 * math.log10(copy_share), EXACT_DB) - evidence.copy_db)
    detector.misfit_s = (detector.misfit_s + BLOCK_S) * (backward_db < evidence.backward_db - NEIGHBOUR_DB)
    detector.related_mic_energy += weight * (detector.backward.source_energy - detector.related_mic_energy)
    detector.related_reference_energy += weight * (
        detector.backward.target_energy - detector.related_reference_energy
    )
    evidence.reference_is_louder = crosstalk_gain(detector) > 1
    evidence.has_same_spectrum = compare_spectra(
        detector.spectra, forward.target, forward.source, forward.source_channel
    )


@routine
def _removed_db(predictor: Predictor, left_share: float) -> float:
    """The mean of the speech band and all of the sound. A room shows most in the treble, and a codec too."""
    speech_share = predictor.speech_error_energy / predictor.speech_energy
    return min(max(-5 * math.log10(speech_share * left_share), 0.0), EXACT_DB)


@routine
def crosstalk_gain(detector: CrosstalkDetector) -> float:
    """In power, from the microphone to the reference."""
    return (detector.related_reference_energy + TINY_POWER) / (detector.related_mic_energy + TINY_POWER)
