"""Decides whether the reference holds the local voice, and what is done about it.

Crosstalk and a late reference both give a peak in the correlation with the microphone first. The odds between
them are worked out afresh in every block, so no verdict outlasts its evidence. Levels have no say in them:
turning a track down does not change whose voice it is.
"""

from echocfb.alignment.correlation import forget_lags
from echocfb.alignment.delay_estimator import NEAR_BLOCKS, DelayEstimator, start_afresh
from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import append, mirror
from echocfb.engine.control.states import (
    CROSSTALK,
    FAR_END_ONLY,
    PLAYED_CROSSTALK,
    SUSPECTED_CROSSTALK,
    TRACKING,
    Controller,
    has_crosstalk,
)
from echocfb.engine.observers.crosstalk import (
    begin_weighing,
    crosstalk_gain,
    forget_evidence,
    gather_evidence,
    run_predictors,
)
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.playback_record import count_as_heard, forget_record, rules_out
from echocfb.engine.observers.reference_content import classify_block, estimate_is_clean
from echocfb.engine.observers.same_signal import compare_signals
from echocfb.engine.signals import Signals

CONFIRMATIONS_TO_SUSPECT, CONFIRMATIONS_OUT_OF_REACH = 2, 3
CONFIRMATIONS_OF_ECHO = 16  # For a peak elsewhere to show that the far end comes by another path.
WEIGHING_S = 0.6  # A new suspect gets this long before it may replace an echo that is being cancelled.
MISSING_S = 0.5  # Of speech that the reference lacks. It refutes crosstalk.
# Odds over the first are proof, after this much related sound. Under the second, the peak is an echo's.
PROVEN_DB, DISMISSED_DB, RELATED_ENOUGH_S = 3.0, -3.0, 0.1
NO_ODDS_DB = -100.0
BENEFIT_S = 10.0  # Of related sound, over which the benefit of the doubt shrinks to nothing.
# The backward predictor removes less than the first of most echoes, and more than the second of a copy.
TYPICAL_DB, COPY_DB = 9.0, 14.0
SIGN_DB = 4.0
LOUDEST_COPY_GAIN = 1.3  # In power.


@routine
def judge_reference(controller: Controller, observers: Observers, signals: Signals) -> None:
    """Take in the newest block, and give the orders for the reference's gate."""
    estimator, had_crosstalk = observers.delay, has_crosstalk(controller)
    compare_signals(observers.same_signal, signals.mic_block[0], signals.reference_block)
    if observers.playback.surges:  # Crosstalk starts so: let its peak show at once.
        zero_lag = estimator.correlation.late_blocks
        forget_lags(estimator.correlation, zero_lag - NEAR_BLOCKS, zero_lag + NEAR_BLOCKS + 1)
    _weigh_peak(controller, observers, signals)
    _note_signs(controller, observers)
    controller.odds_db = _odds_db(controller, observers)
    is_proven = controller.odds_db > PROVEN_DB and observers.crosstalk.related_s > RELATED_ENOUGH_S
    controller.has_new_crosstalk = is_proven and not had_crosstalk
    if controller.has_new_crosstalk:
        # A loop whose echo is being cancelled must not be gated. Its reference is no copy of the microphone.
        is_cancelled = controller.echo == TRACKING and observers.crosstalk.backward_db < COPY_DB
        controller.reference = PLAYED_CROSSTALK if is_cancelled and _may_loop(observers) else CROSSTALK
        controller.has_new_crosstalk = controller.reference == CROSSTALK
        if controller.has_new_crosstalk:
            start_afresh(estimator, False)
    elif had_crosstalk and controller.odds_db < DISMISSED_DB:
        controller.reference = SUSPECTED_CROSSTALK
    _order_gate(controller, observers)


@routine
def _weigh_peak(controller: Controller, observers: Observers, signals: Signals) -> None:
    """The detector runs only while there is a reason to."""
    detector, estimator, early = observers.crosstalk, observers.delay, observers.delay.early
    mic_is_first = early.confirmations >= CONFIRMATIONS_TO_SUSPECT
    is_sounding = mic_is_first and early.is_growing
    if is_sounding:
        count_as_heard(observers.playback)
    lag_samples = max(round(detector.lookahead_samples - early.delay_samples), 0)
    is_elsewhere = abs(lag_samples - detector.lag_samples) > estimator.same_peak_samples
    has_moved = is_elsewhere and detector.unrelated_s > WEIGHING_S
    if is_sounding and (controller.reference == FAR_END_ONLY or has_moved):
        if controller.reference == FAR_END_ONLY:
            mirror(signals.reference, detector.reference)
        else:
            append(detector.reference, signals.reference_block)
        begin_weighing(detector, early.channel, lag_samples)
        if is_elsewhere and not has_crosstalk(controller):
            forget_evidence(detector)
            controller.was_refuted = False
        controller.reference = max(controller.reference, SUSPECTED_CROSSTALK)
    elif has_crosstalk(controller) or (controller.reference == SUSPECTED_CROSSTALK and mic_is_first):
        append(detector.reference, signals.reference_block)
        run_predictors(detector, is_sounding)
    else:
        controller.reference = FAR_END_ONLY
        return
    gather_evidence(
        detector, controller.expects_crosstalk, observers.content.has_its_level and not is_sounding
    )


@routine
def _note_signs(controller: Controller, observers: Observers) -> None:
    detector, estimator = observers.crosstalk, observers.delay
    if detector.missing_s > MISSING_S:  # Crosstalk applies to all that is said.
        forget_evidence(detector)
        forget_record(observers.playback)
        controller.was_refuted, controller.echo_samples = True, 0.0
    if (
        estimator.confirmations >= CONFIRMATIONS_OF_ECHO
        and estimator.delay_samples >= controller.mic_first_samples
    ):
        controller.echo_samples = estimator.delay_samples


@routine
def _odds_db(controller: Controller, observers: Observers) -> float:
    """For crosstalk, against a late echo."""
    detector = observers.crosstalk
    if detector.related_s == 0:
        return NO_ODDS_DB
    # An echo path applies to all that is played. A loudspeaker that was off gives one of these signs, and a
    # change of device the other, so both together count for far more.
    gain = crosstalk_gain(detector)
    suspect_samples = detector.lookahead_samples - detector.lag_samples
    is_elsewhere = controller.echo_samples > max(suspect_samples + 2 * observers.delay.same_peak_samples, 0)
    signs = 2 if controller.expects_crosstalk else rules_out(observers.playback, 1 / gain) + is_elsewhere
    # With no lag, or once refuted, only a mixer's copy counts. That has no direction, so levels must tell.
    has_no_lag = detector.lag_samples <= controller.mic_first_samples - detector.lookahead_samples
    is_copy = detector.backward_db > COPY_DB and (gain < LOUDEST_COPY_GAIN or signs > controller.was_refuted)
    if (has_no_lag or controller.was_refuted) and not is_copy and signs < 2:
        return NO_ODDS_DB
    direction_db = detector.backward_db - detector.forward_db
    return direction_db + (detector.backward_db - TYPICAL_DB) + SIGN_DB * signs**2


@routine
def _order_gate(controller: Controller, observers: Observers) -> None:
    content, detector = observers.content, observers.crosstalk
    classify_block(content, detector, observers.playback, has_crosstalk(controller))
    is_heard = content.is_only_crosstalk or controller.has_new_crosstalk
    controller.unheard_s = 0.0 if is_heard else controller.unheard_s + BLOCK_S
    gates = controller.reference == CROSSTALK
    controller.mutes_reference = (gates and content.is_only_crosstalk) or observers.same_signal.is_same
    controller.subtracts_crosstalk = gates and estimate_is_clean(content, detector, observers.playback)
    # The search must see crosstalk that has moved, and any that is late enough to be the output coming back.
    controller.searches_past_gate = has_crosstalk(controller) and (
        _may_loop(observers) or detector.unrelated_s > 0
    )
    if content.is_only_crosstalk:
        count_as_heard(observers.playback)
        if not controller.searches_past_gate:  # What slips through would hide the echo's peak.
            _forget_crosstalk_peak(observers.delay)


@routine
def _may_loop(observers: Observers) -> bool:
    return observers.crosstalk.lag_samples > NEAR_BLOCKS * observers.delay.correlation.block_samples


@routine
def _forget_crosstalk_peak(estimator: DelayEstimator) -> None:
    forget_lags(estimator.correlation, 0, estimator.correlation.late_blocks + NEAR_BLOCKS)


@routine
def peak_may_be_crosstalk(controller: Controller, observers: Observers, cancels_true_echo: bool) -> bool:
    """Whether the correlation's peak must not be taken for an echo, or not yet."""
    is_weighed = controller.reference != FAR_END_ONLY and observers.crosstalk.weighed_s > WEIGHING_S
    is_mic_first = observers.delay.delay_samples < controller.mic_first_samples
    is_doubted = not is_weighed or crosstalk_is_likely(controller, observers)
    return is_mic_first and (has_crosstalk(controller) or (cancels_true_echo and is_doubted))


@routine
def crosstalk_is_likely(controller: Controller, observers: Observers) -> bool:
    """Whether an undecided peak gets the benefit of the doubt. One that may loop does not: it could howl."""
    detector = observers.crosstalk
    is_open = controller.reference == SUSPECTED_CROSSTALK and detector.unrelated_s < WEIGHING_S
    least_db = DISMISSED_DB + (PROVEN_DB - DISMISSED_DB) * detector.related_s / BENEFIT_S
    return is_open and controller.odds_db > least_db and not _may_loop(observers)


@routine
def decide_to_spare(controller: Controller, observers: Observers) -> None:
    """Nothing may be removed if all that ties the two signals together may be the local voice."""
    estimator = observers.delay
    is_out_of_reach = estimator.confirmations >= CONFIRMATIONS_OUT_OF_REACH and estimator.delay_samples < -1
    is_sounding = controller.reference == CROSSTALK and observers.crosstalk.unrelated_s == 0
    controller.spares_voice = crosstalk_is_likely(controller, observers) or (
        (is_out_of_reach or is_sounding) and controller.echo != TRACKING
    )
