"""Has the judge decide whether the reference holds the local voice, and acts on the verdict."""

from echocfb.alignment.correlation import forget_lags
from echocfb.alignment.delay_estimator import NEAR_BLOCKS, start_afresh
from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import append, mirror
from echocfb.engine.control.states import (
    CROSSTALK,
    FAR_END_ONLY,
    NO_PATH,
    PLAYED_CROSSTALK,
    SUSPECTED_CROSSTALK,
    TRACKING,
    Controller,
    has_crosstalk,
    has_true_echo,
)
from echocfb.engine.observers.crosstalk import (
    TURN_S,
    begin_weighing,
    crosstalk_gain,
    forget_direction,
    forget_evidence,
    gather_evidence,
    note_unheard,
    run_predictors,
)
from echocfb.engine.observers.judge import (
    ECHO,
    LOCAL_VOICE,
    NEIGHBOUR_DB,
    PROOF_DB,
    SAME_TIME_S,
    room_db,
    verdict,
)
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.playback_record import count_as_heard, forget_record, is_loud, rules_out
from echocfb.engine.observers.reference_content import classify_block, estimate_is_clean
from echocfb.engine.observers.same_signal import compare_signals
from echocfb.engine.signals import Signals

CONFIRMATIONS_TO_SUSPECT, CONFIRMATIONS_OUT_OF_REACH, CONFIRMATIONS_OF_ECHO = 2, 3, 16
WEIGHING_S = 0.6  # A new suspect gets this long before it may replace an echo that is being cancelled.
# A voice's own echo is so like it that the suppressor would take both. Under this share, it is masked anyway.
RETURNED_SHARE = 0.25
PROVING_S = 2.0  # A verdict of echo that has held this long is not dropped for a mere tie.
RELATED_ENOUGH_S = 0.1  # To gate the reference.
COPY_DB = 14.0  # The microphone predicts its copy better than this, and the output of a loop less well.


@routine
def judge_reference(controller: Controller, observers: Observers, signals: Signals) -> None:
    """Take in the newest block, and give the orders for the reference's gate."""
    estimator, had_crosstalk = observers.delay, has_crosstalk(controller)
    evidence = observers.crosstalk.evidence
    compare_signals(observers.same_signal, observers.gain_fit, signals.mic_block[0], signals.reference_block)
    if observers.playback.surges:  # Crosstalk starts so: let its peak show at once.
        zero_lag = estimator.correlation.late_blocks
        forget_lags(estimator.correlation, zero_lag - NEAR_BLOCKS, zero_lag + NEAR_BLOCKS + 1)
    _weigh_peak(controller, observers, signals)
    _count_unheard_turns(controller, observers)
    if not controller.knows_verdict:
        controller.verdict = verdict(evidence, controller.echo_s > PROVING_S)
    is_echo = controller.verdict == ECHO and evidence.related_s > 0
    controller.echo_s = (controller.echo_s + BLOCK_S * _is_related(observers)) * is_echo
    is_gone = observers.crosstalk.missing_s > TURN_S
    is_proven = controller.verdict == LOCAL_VOICE and evidence.related_s > RELATED_ENOUGH_S
    if is_proven and not (had_crosstalk or is_gone):
        # A loop whose echo is being cancelled must not be gated.
        is_cancelled = controller.echo == TRACKING and evidence.backward_db < COPY_DB
        controller.reference = PLAYED_CROSSTALK if is_cancelled and _may_loop(observers) else CROSSTALK
    elif had_crosstalk and (
        is_gone or (controller.verdict == ECHO and _is_no_double_talk(controller, observers))
    ):
        controller.reference = SUSPECTED_CROSSTALK
    controller.has_new_crosstalk = controller.reference == CROSSTALK and not had_crosstalk
    if controller.has_new_crosstalk:
        start_afresh(estimator, False)
    _order_gate(controller, observers)


@routine
def _weigh_peak(controller: Controller, observers: Observers, signals: Signals) -> None:
    """The detector runs only while there is a reason to."""
    detector, early = observers.crosstalk, observers.delay.early
    # In a lively room each voice has stray peaks, and only its level tells which of the two talks.
    is_far_voice = observers.content.has_far_level and _is_roomy(observers)
    mic_is_first = early.confirmations >= CONFIRMATIONS_TO_SUSPECT and not is_far_voice
    is_sounding = mic_is_first and early.is_growing
    if is_sounding:
        count_as_heard(observers.playback)
    is_awaited = detector.was_interrupted and controller.verdict != ECHO and detector.missing_s <= TURN_S
    is_in_play = mic_is_first or is_awaited or controller.filters_on_suspect or _is_related(observers)
    is_running = has_crosstalk(controller) or (controller.reference == SUSPECTED_CROSSTALK and is_in_play)
    if is_running:
        append(detector.reference, signals.reference_block)
    elif is_sounding or is_awaited:
        mirror(signals.reference, detector.reference)
    else:
        controller.reference = FAR_END_ONLY
        return
    lag_samples = round(detector.lookahead_samples - early.delay_samples)
    if is_sounding and (not is_running or _is_other_path(controller, observers, lag_samples)):
        _weigh_anew(controller, observers, lag_samples)
    else:
        controller.reference = max(controller.reference, SUSPECTED_CROSSTALK)
        run_predictors(detector, is_sounding)
    gather_evidence(detector, mic_is_first)


@routine
def _is_other_path(controller: Controller, observers: Observers, lag_samples: int) -> bool:
    """Whether the predictors fail to stand for the peak that sounds at this lag."""
    detector, same_samples = observers.crosstalk, observers.delay.same_peak_samples
    if observers.content.has_its_level and _is_roomy(observers):
        return False
    if has_no_lag(observers) and lag_samples > detector.lag_samples + same_samples:
        return True  # The first arrival gives the order.
    is_elsewhere = abs(lag_samples - detector.lag_samples) > same_samples
    if detector.misfit_s > TURN_S:
        return is_elsewhere or has_no_lag(observers)
    # The far voice also keeps them from predicting crosstalk, and the gate needs what they have learned.
    return not _is_related(observers) and (is_elsewhere or not has_crosstalk(controller))


@routine
def _weigh_anew(controller: Controller, observers: Observers, lag_samples: int) -> None:
    """A peak close by is a reflection on the same path, and crosstalk may move. One with no lag is new."""
    detector, estimator = observers.crosstalk, observers.delay
    old_samples, had_no_lag = detector.lag_samples, has_no_lag(observers)
    begin_weighing(detector, estimator.early.channel, lag_samples)
    is_far = abs(lag_samples - old_samples) > estimator.correlation.block_samples
    if has_no_lag(observers) != had_no_lag or (is_far and not has_crosstalk(controller)):
        comes_back = abs(lag_samples - controller.left_lag_samples) <= estimator.same_peak_samples
        controller.left_lag_samples = old_samples if detector.evidence.related_s > TURN_S else NO_PATH
        forget_evidence(detector)
        # Of two paths that take turns, the earlier carries the local voice.
        detector.was_interrupted, controller.reference = comes_back and had_no_lag, SUSPECTED_CROSSTALK
        detector.evidence.own_turns = 2 * (comes_back and is_far and has_no_lag(observers))
    elif detector.misfit_s > TURN_S and had_no_lag:
        forget_direction(detector)
    controller.reference, detector.misfit_s = max(controller.reference, SUSPECTED_CROSSTALK), 0.0


@routine
def _is_no_double_talk(controller: Controller, observers: Observers) -> bool:
    """The far voice makes crosstalk as unlike the microphone as a room would, but gives it no direction."""
    evidence = observers.crosstalk.evidence
    return controller.knows_verdict or evidence.own_turns > 0 or room_db(evidence) > PROOF_DB


@routine
def _count_unheard_turns(controller: Controller, observers: Observers) -> None:
    """Playback came too faint for this path, or by another one. Each can be seen from before the path."""
    detector, estimator, playback = observers.crosstalk, observers.delay, observers.playback
    # Only its level says crosstalk, though the predictor would know that: the record is of another device.
    trust = min(detector.evidence.backward_db / NEIGHBOUR_DB, 1.0)
    controller.level_only_s += BLOCK_S * trust * (observers.content.has_its_level and detector.is_spoken)
    controller.level_only_s *= detector.unrelated_s > 0
    if controller.level_only_s > TURN_S:
        forget_record(playback)
        controller.level_only_s = 0.0
    if detector.missing_s > TURN_S and detector.evidence.reference_is_louder:  # No leak is, so start afresh.
        forget_record(playback)
        controller.echo_samples, detector.was_interrupted = 0.0, False
    has_echo = estimator.confirmations >= CONFIRMATIONS_OF_ECHO
    has_echo &= estimator.delay_samples >= controller.mic_first_samples
    is_apart = controller.reference == FAR_END_ONLY or not _is_related(observers)
    if has_echo and is_apart:
        controller.echo_samples = estimator.delay_samples
    is_too_faint = detector.evidence.related_s > 0 and rules_out(playback, 1 / crosstalk_gain(detector))
    if is_apart and is_loud(playback) and (has_echo or is_too_faint):
        note_unheard(detector)
    suspect_samples = detector.lookahead_samples - detector.lag_samples
    is_elsewhere = controller.echo_samples > max(suspect_samples + 2 * estimator.same_peak_samples, 0)
    signs = is_too_faint + is_elsewhere
    detector.evidence.unheard_turns = 2 if detector.was_interrupted else signs


@routine
def _order_gate(controller: Controller, observers: Observers) -> None:
    content, detector = observers.content, observers.crosstalk
    classify_block(content, detector, observers.playback, has_crosstalk(controller))
    is_heard = content.is_only_crosstalk or controller.has_new_crosstalk
    controller.unheard_s = 0.0 if is_heard else controller.unheard_s + BLOCK_S
    gates = controller.reference == CROSSTALK
    controller.mutes_reference = gates and content.is_only_crosstalk
    controller.subtracts_crosstalk = gates and estimate_is_clean(content, detector, observers.playback)
    # The search must see crosstalk that has moved, and any that is late enough to be the output coming back.
    controller.searches_past_gate = has_crosstalk(controller) and (
        _may_loop(observers) or detector.unrelated_s > 0 or detector.misfit_s > TURN_S / 2
    )
    if content.is_only_crosstalk:
        count_as_heard(observers.playback)
        if not controller.searches_past_gate:  # What slips through would hide the echo's peak.
            correlation = observers.delay.correlation
            forget_lags(correlation, 0, correlation.late_blocks + NEAR_BLOCKS)


@routine
def _is_related(observers: Observers) -> bool:
    return observers.crosstalk.unrelated_s < WEIGHING_S


@routine
def _is_roomy(observers: Observers) -> bool:
    return observers.crosstalk.evidence.backward_db < NEIGHBOUR_DB


@routine
def has_no_lag(observers: Observers) -> bool:
    return abs(observers.crosstalk.evidence.lag_s) <= SAME_TIME_S


@routine
def _may_loop(observers: Observers) -> bool:
    return observers.crosstalk.lag_samples > NEAR_BLOCKS * observers.delay.correlation.block_samples


@routine
def peak_may_be_crosstalk(controller: Controller, observers: Observers, cancels_true_echo: bool) -> bool:
    """Whether the correlation's peak must not be taken for an echo, or not yet."""
    is_weighed = controller.reference != FAR_END_ONLY and observers.crosstalk.weighed_s > WEIGHING_S
    is_mic_first = observers.delay.delay_samples < controller.mic_first_samples
    is_doubted = not is_weighed or controller.verdict != ECHO
    return is_mic_first and (has_crosstalk(controller) or (cancels_true_echo and is_doubted))


@routine
def is_undecided(controller: Controller, observers: Observers) -> bool:
    """Whether a path sounds that is not shown to be an echo. One that may loop is left out: it could howl."""
    evidence = observers.crosstalk.evidence
    is_open = controller.reference == SUSPECTED_CROSSTALK and controller.verdict != ECHO
    is_only_path = controller.echo != TRACKING or controller.filters_on_suspect
    return (
        is_open
        and (is_only_path or (evidence.related_s > 0 and _is_related(observers)))
        and not _may_loop(observers)
    )


@routine
def is_same_signal(controller: Controller, observers: Observers) -> bool:
    """Once the microphone has had sound of its own, it is a mix that holds the reference."""
    is_mix = observers.crosstalk.evidence.own_turns > 0 or (
        controller.knows_verdict and controller.verdict == ECHO
    )
    return observers.same_signal.is_same and not is_mix


@routine
def decide_to_spare(
    controller: Controller, observers: Observers, delay_samples: float, echo_share: float, has_worked: bool
) -> None:
    """Nothing may be removed if all that ties the two signals together may be the local voice.

    `delay_samples` is the filters', and `echo_share` that of their estimate in the microphone's power.
    """
    controller.filters_on_suspect = controller.echo == TRACKING and not has_true_echo(
        controller, delay_samples
    )
    is_returned = controller.reference == PLAYED_CROSSTALK and observers.content.is_only_crosstalk
    controller.only_subtracts = is_returned and echo_share < RETURNED_SHARE
    estimator = observers.delay
    is_out_of_reach = estimator.confirmations >= CONFIRMATIONS_OUT_OF_REACH and estimator.delay_samples < -1
    is_sounding = controller.reference == CROSSTALK and observers.crosstalk.unrelated_s == 0
    is_only_tie = is_out_of_reach or is_sounding or is_same_signal(controller, observers)
    # Beside a peak that they cannot reach, filters that have never worked are on a chance one.
    has_echo = controller.echo == TRACKING and (has_worked or not is_out_of_reach)
    controller.spares_voice = is_undecided(controller, observers) or (is_only_tie and not has_echo)
