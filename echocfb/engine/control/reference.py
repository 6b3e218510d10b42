"""Decides whether the reference holds the local voice, and what is done about it."""

from echocfb.alignment.correlation import forget_lags
from echocfb.alignment.delay_estimator import NEAR_BLOCKS, start_afresh
from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import append, mirror
from echocfb.engine.control.crosstalk_odds import COPY_DB, weigh_odds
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
    forget_evidence,
    gather_evidence,
    run_predictors,
)
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.playback_record import count_as_heard
from echocfb.engine.observers.reference_content import classify_block, estimate_is_clean
from echocfb.engine.observers.same_signal import compare_signals
from echocfb.engine.signals import Signals

CONFIRMATIONS_TO_SUSPECT, CONFIRMATIONS_OUT_OF_REACH = 2, 3
WEIGHING_S = 0.6  # A new suspect gets this long before it may replace an echo that is being cancelled.
# Odds over the first are proof, after this much related sound. Under the second, the peak is an echo's.
PROVEN_DB, DISMISSED_DB, RELATED_ENOUGH_S = 3.0, -3.0, 0.1
BENEFIT_S = 10.0  # Of related sound, over which the benefit of the doubt shrinks to nothing.


@routine
def judge_reference(controller: Controller, observers: Observers, signals: Signals) -> None:
    """Take in the newest block, and give the orders for the reference's gate."""
    estimator, had_crosstalk = observers.delay, has_crosstalk(controller)
    compare_signals(observers.same_signal, signals.mic_block[0], signals.reference_block)
    if observers.playback.surges:  # Crosstalk starts so: let its peak show at once.
        zero_lag = estimator.correlation.late_blocks
        forget_lags(estimator.correlation, zero_lag - NEAR_BLOCKS, zero_lag + NEAR_BLOCKS + 1)
    _weigh_peak(controller, observers, signals)
    weigh_odds(controller, observers)
    is_proven = controller.odds_db > PROVEN_DB and observers.crosstalk.related_s > RELATED_ENOUGH_S
    if is_proven and not had_crosstalk:
        # A loop whose echo is being cancelled must not be gated. Its reference is no copy of the microphone.
        is_cancelled = controller.echo == TRACKING and observers.crosstalk.backward_db < COPY_DB
        controller.reference = PLAYED_CROSSTALK if is_cancelled and _may_loop(observers) else CROSSTALK
    elif had_crosstalk and controller.odds_db < DISMISSED_DB:
        controller.reference = SUSPECTED_CROSSTALK
    controller.has_new_crosstalk = controller.reference == CROSSTALK and not had_crosstalk
    if controller.has_new_crosstalk:
        start_afresh(estimator, False)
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
    is_running = has_crosstalk(controller) or (controller.reference == SUSPECTED_CROSSTALK and mic_is_first)
    if is_running:
        append(detector.reference, signals.reference_block)
    elif is_sounding:
        mirror(signals.reference, detector.reference)
    else:
        controller.reference = FAR_END_ONLY
        return
    if is_sounding and (has_moved or not is_running):
        begin_weighing(detector, early.channel, lag_samples)
        if is_elsewhere and not has_crosstalk(controller):
            forget_evidence(detector)
            controller.was_refuted = False
        controller.reference = max(controller.reference, SUSPECTED_CROSSTALK)
    else:
        run_predictors(detector, is_sounding)
    gather_evidence(detector, controller.expects_crosstalk, observers.content.has_its_level, is_sounding)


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
            correlation = observers.delay.correlation
            forget_lags(correlation, 0, correlation.late_blocks + NEAR_BLOCKS)


@routine
def _may_loop(observers: Observers) -> bool:
    return observers.crosstalk.lag_samples > NEAR_BLOCKS * observers.delay.correlation.block_samples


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
