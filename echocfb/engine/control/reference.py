"""Decides whether the reference holds the local voice, and what is done about it.

Crosstalk and a late reference both give a peak in the correlation with the microphone first. Three things
tell them apart. An echo path applies to all that is played, so playback that went unheard rules it out.
Crosstalk applies to all that is said, so speech that the reference lacks rules that out. And a room cannot be
undone, so a reference that the microphone predicts almost exactly is its copy, not its source.
"""

from echocfb.alignment.correlation import forget_lags
from echocfb.alignment.delay_estimator import DelayEstimator, start_afresh
from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.control.states import (
    CROSSTALK,
    FAR_END_ONLY,
    SUSPECTED_CROSSTALK,
    TRACKING,
    Controller,
    has_crosstalk,
    has_true_echo,
)
from echocfb.engine.observers.crosstalk import begin_weighing, crosstalk_gain, gather_evidence, run_filter
from echocfb.engine.observers.crosstalk_filter import note_block
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.playback_record import count_as_heard, is_outplayed, rules_out
from echocfb.engine.observers.reference_content import classify_block, estimate_is_clean
from echocfb.engine.observers.same_signal import compare_signals
from echocfb.engine.signals import Signals

NEAR_BLOCKS = 3  # The lags on either side of zero, where an echo's peak and crosstalk's can hide each other.
CONFIRMATIONS_TO_SUSPECT, CONFIRMATIONS_OUT_OF_REACH = 2, 3
CONFIRMATIONS_OF_ECHO = 16  # For a peak elsewhere to show that the far end comes by another path.
WEIGHING_S = 0.6  # A new suspect gets this long before it may replace an echo that is being cancelled.
# The late echo of a dry device can pass for a copy during a vowel, but not for long, nor for an exact one.
EXACT_SHARE = 0.005
RELATED_ENOUGH_S, COPY_ENOUGH_S = 0.05, 0.2
COPIED_SHARE = 0.7  # Of the time in which the two are related.
LOUDEST_COPY_GAIN = 1.3  # In power. A bare delay has no direction, and the weaker side is taken for the copy.
# With a room on both sides, nothing tells until the far end talks. Bleed is faint, so a faint reference is
# given the benefit of the doubt for a while, unless it predicts the microphone as only a source does.
FAINT_GAIN, BENEFIT_S, SOURCE_ERLE = 0.1, 10.0, 30.0
MISSING_S = 0.5  # Of speech that the reference lacks. It refutes crosstalk.


@routine
def judge_reference(controller: Controller, observers: Observers, signals: Signals) -> None:
    """Take in the newest block, and give the orders for the reference's gate."""
    detector, estimator, playback = observers.crosstalk, observers.delay, observers.playback
    compare_signals(observers.same_signal, signals.mic_block[0], signals.reference_block)
    note_block(detector.filter)
    if playback.surges and not has_crosstalk(controller):  # Crosstalk starts so: let its peak show at once.
        zero_lag = estimator.correlation.late_blocks
        forget_lags(estimator.correlation, zero_lag - NEAR_BLOCKS, zero_lag + NEAR_BLOCKS + 1)
    _weigh_peak(controller, observers)
    is_faint = crosstalk_gain(detector) < FAINT_GAIN
    if controller.reference == SUSPECTED_CROSSTALK and is_faint and is_outplayed(playback):
        _forget_crosstalk_peak(estimator)  # The far end has begun, so let its echo show at once.
    controller.has_new_crosstalk = not has_crosstalk(controller) and _is_proven(controller, observers)
    if controller.has_new_crosstalk:
        controller.reference = CROSSTALK
        start_afresh(estimator, False)
    _order_gate(controller, observers)


@routine
def _weigh_peak(controller: Controller, observers: Observers) -> None:
    """The detector runs only while there is a reason to."""
    detector, estimator = observers.crosstalk, observers.delay
    is_confirmed = estimator.confirmations >= CONFIRMATIONS_TO_SUSPECT
    mic_is_first = is_confirmed and estimator.delay_samples < controller.mic_first_samples
    significance = estimator.correlation.significance
    if significance != controller.significance:
        controller.peak_is_growing, controller.significance = (
            significance > controller.significance,
            significance,
        )
    is_sounding = mic_is_first and controller.peak_is_growing
    if is_sounding:
        count_as_heard(observers.playback)
    lag_samples = max(round(detector.lookahead_samples - estimator.delay_samples), 0)
    is_elsewhere = abs(lag_samples - detector.lag_samples) > estimator.same_peak_samples
    has_moved = is_elsewhere and detector.unrelated_s > WEIGHING_S
    if is_sounding and (controller.reference == FAR_END_ONLY or has_moved):
        begin_weighing(detector, lag_samples, is_elsewhere)
        controller.reference = max(controller.reference, SUSPECTED_CROSSTALK)
    elif has_crosstalk(controller) or (controller.reference == SUSPECTED_CROSSTALK and mic_is_first):
        run_filter(detector, is_sounding)
    else:
        controller.reference = FAR_END_ONLY
        return
    gather_evidence(detector, controller.expects_crosstalk)
    if detector.missing_s > MISSING_S:
        controller.reference, controller.was_refuted = SUSPECTED_CROSSTALK, True


@routine
def _is_proven(controller: Controller, observers: Observers) -> bool:
    detector, estimator = observers.crosstalk, observers.delay
    if detector.related_s == 0:
        return False
    if (
        controller.expects_crosstalk
        and controller.reference == SUSPECTED_CROSSTALK
        and detector.unrelated_s == 0
    ):
        return True
    gain = crosstalk_gain(detector)
    is_weaker = gain < LOUDEST_COPY_GAIN
    is_exact = detector.error_energy < EXACT_SHARE * detector.reference_energy
    if controller.was_refuted:
        return is_weaker and is_exact
    is_settled_echo = controller.acts_as_source and detector.related_s > WEIGHING_S
    is_copy = is_exact or (
        detector.copy_s > max(COPY_ENOUGH_S, COPIED_SHARE * detector.related_s) and not is_settled_echo
    )
    went_unheard = detector.related_s > RELATED_ENOUGH_S and rules_out(observers.playback, 1 / gain)
    near_samples = NEAR_BLOCKS * estimator.correlation.block_samples
    is_elsewhere = estimator.delay_samples > detector.lookahead_samples + near_samples
    gave_way = (
        detector.related_s > WEIGHING_S and is_elsewhere and estimator.confirmations >= CONFIRMATIONS_OF_ECHO
    )
    # Real devices give each sign alone, by gating their echo or by being loud or dry, so it takes two.
    return is_weaker + is_copy + (went_unheard or gave_way) >= 2


@routine
def _order_gate(controller: Controller, observers: Observers) -> None:
    content, detector = observers.content, observers.crosstalk
    classify_block(content, detector, observers.playback, has_crosstalk(controller))
    is_heard = content.is_only_crosstalk or controller.has_new_crosstalk
    controller.unheard_s = 0.0 if is_heard else controller.unheard_s + BLOCK_S
    gates = controller.reference == CROSSTALK
    controller.mutes_reference = (gates and content.is_only_crosstalk) or observers.same_signal.is_same
    controller.subtracts_crosstalk = gates and estimate_is_clean(content, detector, observers.playback)
    if content.is_only_crosstalk:  # What slips through at the start of each word would hide the echo's peak.
        _forget_crosstalk_peak(observers.delay)


@routine
def _forget_crosstalk_peak(estimator: DelayEstimator) -> None:
    forget_lags(estimator.correlation, 0, estimator.correlation.late_blocks + NEAR_BLOCKS)


@routine
def peak_may_be_crosstalk(controller: Controller, observers: Observers, cancels_true_echo: bool) -> bool:
    """Whether the correlation's peak must not be taken for an echo, or not yet."""
    is_weighed = controller.reference != FAR_END_ONLY and observers.crosstalk.weighed_s > WEIGHING_S
    is_mic_first = observers.delay.delay_samples < controller.mic_first_samples
    return is_mic_first and (has_crosstalk(controller) or (cancels_true_echo and not is_weighed))


@routine
def crosstalk_is_likely(controller: Controller, observers: Observers) -> bool:
    """Whether an undecided peak, which the filters could cancel, looks more like bleed than like an echo."""
    detector = observers.crosstalk
    is_open = controller.reference == SUSPECTED_CROSSTALK and not (
        controller.was_refuted or controller.acts_as_source
    )
    is_faint = crosstalk_gain(detector) < FAINT_GAIN
    return (
        is_open
        and is_faint
        and detector.weighed_s < BENEFIT_S
        and detector.lag_samples <= detector.lookahead_samples
    )


@routine
def decide_to_spare(controller: Controller, observers: Observers, delay_samples: float, erle: float) -> None:
    """Nothing may be removed if all that ties the two signals together may be the local voice.

    The last two arguments describe the echo filters.
    """
    estimator, found = observers.delay, controller.echo == TRACKING
    if has_true_echo(controller, delay_samples):
        controller.spares_voice = False
        return
    controller.acts_as_source |= found and erle > SOURCE_ERLE
    is_out_of_reach = estimator.confirmations >= CONFIRMATIONS_OUT_OF_REACH and estimator.delay_samples < -1
    is_sounding = has_crosstalk(controller) and observers.crosstalk.unrelated_s == 0
    controller.spares_voice = crosstalk_is_likely(controller, observers) or (
        (is_out_of_reach or is_sounding) and not found
    )
