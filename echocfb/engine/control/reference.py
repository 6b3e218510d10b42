"""Has the judge decide whether the reference holds the local voice, and gives the orders for its gate."""

from echocfb.alignment.correlation import forget_lags, forget_signal
from echocfb.alignment.delay_estimator import NEAR_BLOCKS, forget_confirmations, start_afresh
from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.control.states import (
    CROSSTALK,
    FAR_END_ONLY,
    PLAYED_CROSSTALK,
    SUSPECTED_CROSSTALK,
    TRACKING,
    Controller,
    has_crosstalk,
)
from echocfb.engine.control.suspects import count_unheard_turns, weigh_first_arrival, weigh_peak
from echocfb.engine.models.echo_model import EchoModel
from echocfb.engine.observers.crosstalk import TURN_S, crosstalk_gain, forget_evidence, is_related
from echocfb.engine.observers.first_arrival import forget_changes
from echocfb.engine.observers.judge import (
    ECHO,
    LOCAL_VOICE,
    PROOF_DB,
    colour_db,
    is_late_echo,
    room_db,
    verdict,
)
from echocfb.engine.observers.observers import Observers, may_loop
from echocfb.engine.observers.playback_record import count_as_heard
from echocfb.engine.observers.played_crosstalk import PlayedCrosstalk, listen_for_crosstalk
from echocfb.engine.observers.reference_content import (
    classify_block,
    estimate_is_clean,
    note_echo,
    note_local_voice,
)
from echocfb.engine.observers.same_signal import compare_signals
from echocfb.engine.signals import Signals

PROVING_S = 2.0  # A verdict of echo that has held this long is not dropped for a mere tie.
RELATED_ENOUGH_S = 0.1  # To gate the reference.
COPY_DB = 20.0  # The microphone predicts its copy better than this, and the output of a loop less well.
FAINT_GAIN = 0.5  # In power, from the microphone to the reference.
NEGLIGIBLE_ECHO_SHARE = 0.03  # Of the microphone's power.


@routine
def judge_reference(controller: Controller, observers: Observers, signals: Signals) -> None:
    """Take in the newest block, and give the orders for the reference's gate."""
    estimator, had_crosstalk = observers.delay, has_crosstalk(controller)
    evidence = observers.crosstalk.evidence
    compare_signals(observers.same_signal, observers.gain_fit, signals.mic_block[0], signals.reference_block)
    if observers.playback.surges:  # Crosstalk starts so: let its peak show at once.
        zero_lag = estimator.correlation.late_blocks
        forget_lags(estimator.correlation, zero_lag - NEAR_BLOCKS, zero_lag + NEAR_BLOCKS + 1)
    weigh_peak(controller, observers, signals)
    count_unheard_turns(controller, observers)
    weigh_first_arrival(controller, observers, signals)
    if not controller.knows_verdict:
        controller.verdict = verdict(evidence, controller.echo_s > PROVING_S)
    is_echo = controller.verdict == ECHO and evidence.related_s > 0
    controller.echo_s = (controller.echo_s + BLOCK_S * is_related(observers.crosstalk)) * is_echo
    is_gone = observers.crosstalk.missing_s > TURN_S
    is_proven = controller.verdict == LOCAL_VOICE and evidence.related_s > RELATED_ENOUGH_S
    if is_proven and not (had_crosstalk or is_gone):
        # A loop whose echo is being cancelled must not be gated.
        is_cancelled = controller.echo == TRACKING and evidence.backward_db < COPY_DB
        controller.reference = PLAYED_CROSSTALK if is_cancelled and may_loop(observers) else CROSSTALK
    elif had_crosstalk and (
        is_gone or (controller.verdict == ECHO and _is_no_double_talk(controller, observers))
    ):
        controller.reference = SUSPECTED_CROSSTALK
    controller.has_new_crosstalk = controller.reference == CROSSTALK and not had_crosstalk
    if controller.has_new_crosstalk and not may_loop(observers):  # A loop's echo shows before it howls.
        start_afresh(estimator, False)
    _order_gate(controller, observers)


@routine
def _is_no_double_talk(controller: Controller, observers: Observers) -> bool:
    """The far voice makes crosstalk as unlike the microphone as a room would, but gives it no direction."""
    evidence = observers.crosstalk.evidence
    has_direction = room_db(evidence) + colour_db(evidence) > PROOF_DB
    return controller.knows_verdict or evidence.own_turns > 0 or has_direction


@routine
def _order_gate(controller: Controller, observers: Observers) -> None:
    content, detector = observers.content, observers.crosstalk
    if observers.first_arrival.takes_turns:
        note_local_voice(content)
    classify_block(content, detector, observers.playback, has_crosstalk(controller))
    is_heard = content.is_only_crosstalk or controller.has_new_crosstalk
    controller.unheard_s = 0.0 if is_heard else controller.unheard_s + BLOCK_S
    gates = controller.reference == CROSSTALK
    controller.mutes_reference = gates and content.is_only_crosstalk
    controller.subtracts_crosstalk = gates and estimate_is_clean(content, detector, observers.playback)
    # The search must see crosstalk that has moved, and any that is late enough to be the output coming back.
    controller.searches_past_gate = has_crosstalk(controller) and (
        may_loop(observers) or detector.unrelated_s > 0 or detector.misfit_s > TURN_S / 2
    )
    if content.is_only_crosstalk:
        count_as_heard(observers.playback)
        if not controller.searches_past_gate:  # What slips through would hide the echo's peak.
            correlation = observers.delay.correlation
            forget_lags(correlation, 0, correlation.late_blocks + NEAR_BLOCKS)
            if controller.echo != TRACKING:  # With nothing to refute it, a peak of the pitch would stand.
                forget_confirmations(observers.delay)


@routine
def follow_up_crosstalk(
    controller: Controller, observers: Observers, played: PlayedCrosstalk, model: EchoModel, echo_share: float
) -> None:
    """Once the model is done with the block. `echo_share` is its estimate's, of the microphone's power."""
    found = controller.echo == TRACKING
    is_negligible = echo_share < NEGLIGIBLE_ECHO_SHARE and model.pair.prior.playing < 0.5
    note_echo(observers.content, found and is_negligible)
    if has_crosstalk(controller):
        was_played = controller.reference == PLAYED_CROSSTALK
        is_played = listen_for_crosstalk(played, model, observers, found, was_played)
        controller.reference = PLAYED_CROSSTALK if is_played else CROSSTALK


@routine
def hears_late_echo(
    controller: Controller, observers: Observers, sounded_s: float, is_expected: bool
) -> bool:
    """Whether the early peak is the echo of a reference that has fallen behind, as the caller may expect."""
    detector = observers.crosstalk
    is_echo = is_late_echo(detector.evidence, is_expected) and (is_expected or controller.verdict == ECHO)
    # A skip is for good, and most leaks are faint: there the direction has to be clear, or to last.
    least_room_db = PROOF_DB * max(2 - sounded_s / PROVING_S, -0.5)
    is_safe = crosstalk_gain(detector) > FAINT_GAIN or room_db(detector.evidence) > least_room_db
    return is_echo and is_safe and _weighs_early_peak(controller, observers)


@routine
def follow_skip(controller: Controller, observers: Observers) -> None:
    """The reference has skipped ahead, so every peak is elsewhere, and the early one must be judged anew."""
    if _weighs_early_peak(controller, observers):
        controller.reference = FAR_END_ONLY
        forget_evidence(observers.crosstalk)
    forget_changes(observers.first_arrival)
    forget_signal(observers.delay.correlation.reference)
    controller.expects_step = True


@routine
def _weighs_early_peak(controller: Controller, observers: Observers) -> bool:
    """Or one of its reflections."""
    detector, early = observers.crosstalk, observers.delay.early
    lag_error = detector.lookahead_samples - detector.lag_samples - early.delay_samples
    reach_samples = NEAR_BLOCKS * observers.delay.correlation.block_samples
    is_there = early.confirmations > 0 and abs(lag_error) <= reach_samples
    return is_there and controller.reference != FAR_END_ONLY
