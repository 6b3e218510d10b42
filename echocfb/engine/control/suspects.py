"""Chooses the path that the crosstalk detector weighs, and counts its turns with other playback."""

from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.control.states import (
    FAR_END_ONLY,
    NO_PATH,
    SUSPECTED_CROSSTALK,
    Controller,
    has_crosstalk,
)
from echocfb.engine.observers.crosstalk import (
    TURN_S,
    begin_weighing,
    count_unheard,
    crosstalk_gain,
    forget_direction,
    forget_evidence,
    forget_turns,
    gather_evidence,
    is_related,
    note_reference,
    note_return,
    note_unheard,
    recall_reference,
    run_predictors,
)
from echocfb.engine.observers.first_arrival import REACH_BLOCKS, forget_changes, is_heard, watch_first_arrival
from echocfb.engine.observers.judge import ECHO, NEIGHBOUR_DB, SAME_TIME_S, VOWEL_S, has_no_lag
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.playback_record import (
    count_as_heard,
    forget_record,
    is_audible,
    is_loud,
    rules_out,
)
from echocfb.engine.signals import Signals

CONFIRMATIONS_TO_SUSPECT, CONFIRMATIONS_OF_ECHO = 2, 16


@routine
def weigh_peak(controller: Controller, observers: Observers, signals: Signals) -> None:
    """The detector runs only while there is a reason to."""
    detector, early = observers.crosstalk, observers.delay.early
    # In a lively room each voice has stray peaks, and only its level tells which of the two talks.
    is_far_voice = observers.content.has_far_level and _is_roomy(observers)
    mic_is_first = early.confirmations >= CONFIRMATIONS_TO_SUSPECT and not is_far_voice
    is_sounding = mic_is_first and early.is_growing
    if is_sounding:
        count_as_heard(observers.playback)
    is_awaited = detector.was_interrupted and controller.verdict != ECHO and detector.missing_s <= TURN_S
    is_in_play = (
        mic_is_first or is_awaited or controller.filters_on_suspect or is_related(observers.crosstalk)
    )
    is_running = has_crosstalk(controller) or (controller.reference == SUSPECTED_CROSSTALK and is_in_play)
    if is_running:
        note_reference(detector, signals.reference_block)
    elif is_sounding or is_awaited:
        recall_reference(detector, signals.reference)
    else:
        controller.reference = FAR_END_ONLY
        return
    lag_samples = round(detector.lookahead_samples - early.delay_samples)
    if is_sounding and (not is_running or _is_other_path(controller, observers, lag_samples)):
        _weigh_anew(controller, observers, lag_samples)
    elif detector.was_pause and is_sounding and _is_roomy(observers) and not has_crosstalk(controller):
        begin_weighing(detector, early.channel, lag_samples)  # Noise made the two sides unlike.
        forget_direction(detector)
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
    if has_no_lag(detector.evidence) and lag_samples > detector.lag_samples + same_samples:
        return True  # The first arrival gives the order.
    is_elsewhere = abs(lag_samples - detector.lag_samples) > same_samples
    # A first vowel's pitch has peaks too, and from those the true one passes for a room.
    may_be_pitch = detector.evidence.related_s < VOWEL_S and controller.verdict == ECHO
    if may_be_pitch and is_elsewhere and abs(lag_samples) <= SAME_TIME_S * detector.sample_rate:
        return True
    if detector.misfit_s > TURN_S:
        return is_elsewhere or has_no_lag(detector.evidence)
    # The far voice also keeps them from predicting crosstalk, and the gate needs what they have learned.
    return not is_related(observers.crosstalk) and (is_elsewhere or not has_crosstalk(controller))


@routine
def _weigh_anew(controller: Controller, observers: Observers, lag_samples: int) -> None:
    """A peak close by is a reflection on the same path, and crosstalk may move. One with no lag is new."""
    detector, estimator = observers.crosstalk, observers.delay
    old_samples, had_no_lag = detector.lag_samples, has_no_lag(detector.evidence)
    has_changed = detector.misfit_s > TURN_S
    begin_weighing(detector, estimator.early.channel, lag_samples)
    is_far = abs(lag_samples - old_samples) > estimator.correlation.block_samples
    if has_no_lag(detector.evidence) != had_no_lag or (is_far and not has_crosstalk(controller)):
        comes_back = abs(lag_samples - controller.left_lag_samples) <= estimator.same_peak_samples
        controller.left_lag_samples = old_samples if detector.evidence.related_s > TURN_S else NO_PATH
        forget_evidence(detector)
        # Of two paths that take turns, the earlier carries the local voice.
        note_return(
            detector, comes_back and had_no_lag, comes_back and is_far and has_no_lag(detector.evidence)
        )
        controller.reference = SUSPECTED_CROSSTALK
    elif has_changed and had_no_lag:
        forget_direction(detector)
    controller.reference = max(controller.reference, SUSPECTED_CROSSTALK)


@routine
def count_unheard_turns(controller: Controller, observers: Observers) -> None:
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
        forget_turns(detector)
        controller.echo_samples = 0.0
    has_echo = estimator.confirmations >= CONFIRMATIONS_OF_ECHO
    has_echo &= estimator.delay_samples >= controller.mic_first_samples
    is_apart = controller.reference == FAR_END_ONLY or not is_related(observers.crosstalk)
    if has_echo and is_apart:
        controller.echo_samples = estimator.delay_samples
    is_too_faint = detector.evidence.related_s > 0 and rules_out(playback, 1 / crosstalk_gain(detector))
    if is_apart and ((has_echo and is_audible(playback)) or (is_too_faint and is_loud(playback))):
        note_unheard(detector)
    suspect_samples = detector.lookahead_samples - detector.lag_samples
    is_elsewhere = controller.echo_samples > max(suspect_samples + 2 * estimator.same_peak_samples, 0)
    count_unheard(detector, is_too_faint + is_elsewhere)


@routine
def weigh_first_arrival(controller: Controller, observers: Observers, signals: Signals) -> None:
    """The detector weighs the strongest peak, and a leak that is played can lie under its own echo."""
    detector, estimator, first = observers.crosstalk, observers.delay, observers.first_arrival
    ungated = signals.reference if controller.reference == FAR_END_ONLY else detector.reference
    reach_samples = controller.mic_first_samples + REACH_BLOCKS * estimator.correlation.block_samples
    is_in_reach = estimator.clear_searches > 0 and estimator.delay_samples < reach_samples
    watch_first_arrival(first, signals.mic_block, ungated, is_in_reach)
    is_missing = detector.missing_s > TURN_S and controller.reference != FAR_END_ONLY
    if is_missing and not is_heard(first):  # A leak would carry that local sound too.
        forget_changes(first)


@routine
def _is_roomy(observers: Observers) -> bool:
    return observers.crosstalk.evidence.backward_db < NEIGHBOUR_DB
