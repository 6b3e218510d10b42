"""Decides when nothing may be removed, since what the two signals share may be the local voice."""

from echocfb.compiled import routine
from echocfb.engine.control.states import (
    CROSSTALK,
    FAR_END_ONLY,
    PLAYED_CROSSTALK,
    SUSPECTED_CROSSTALK,
    TRACKING,
    Controller,
    has_crosstalk,
    has_true_echo,
)
from echocfb.engine.observers.crosstalk import WEIGHING_S, fills_mic, is_related
from echocfb.engine.observers.judge import ECHO, LOCAL_VOICE
from echocfb.engine.observers.observers import Observers, may_loop

CONFIRMATIONS_OUT_OF_REACH = 3
# A voice's own echo is so like it that the suppressor would take both. Over this share, a loop needs it.
RETURNED_SHARE = 0.25
# With no peak in the correlation, as with a steady tone, filters that do this well are believed anyway.
CONVINCING_ERLE = 4.0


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
        and (is_only_path or (evidence.related_s > 0 and is_related(observers.crosstalk)))
        and not may_loop(observers)
    )


@routine
def hears_hidden_voice(controller: Controller, observers: Observers) -> bool:
    """Whether the local voice is first in the microphone, and the filters may take it with its echo."""
    first, is_told = observers.first_arrival, _is_told_of_voice(controller)
    # The detector is the quicker to hear the far end begin, unless a stray peak has taken it elsewhere.
    if has_crosstalk(controller) and (is_told or not may_loop(observers)):
        detector = observers.crosstalk
        return first.takes_turns and (fills_mic(detector) or (is_told and detector.unrelated_s == 0))
    return first.takes_turns or (first.is_sounding and is_told)


@routine
def _is_told_of_voice(controller: Controller) -> bool:
    return controller.knows_verdict and controller.verdict == LOCAL_VOICE


@routine
def is_same_signal(controller: Controller, observers: Observers) -> bool:
    """Once the microphone has had sound of its own, it is a mix that holds the reference."""
    is_mix = observers.crosstalk.evidence.own_turns > 0 or (
        controller.knows_verdict and controller.verdict == ECHO
    )
    return observers.same_signal.is_same and not is_mix


@routine
def decide_to_spare(
    controller: Controller, observers: Observers, delay_samples: float, echo_share: float
) -> None:
    """Nothing may be removed if all that ties the two signals together may be the local voice.

    `delay_samples` is the filters', and `echo_share` that of their estimate in the microphone's power.
    """
    controller.filters_on_suspect = controller.echo == TRACKING and not has_true_echo(
        controller, delay_samples
    )
    is_returned = controller.reference == PLAYED_CROSSTALK and observers.content.is_only_crosstalk
    is_returned |= has_crosstalk(controller) and fills_mic(observers.crosstalk)
    may_howl = may_loop(observers) and not controller.knows_verdict
    controller.only_subtracts = is_returned and (echo_share < RETURNED_SHARE or not may_howl)
    estimator = observers.delay
    reach_samples = controller.mic_first_samples if _is_told_of_voice(controller) else -1
    is_out_of_reach = estimator.delay_samples < reach_samples
    is_out_of_reach &= estimator.confirmations >= CONFIRMATIONS_OUT_OF_REACH
    is_sounding = controller.reference == CROSSTALK and observers.crosstalk.unrelated_s == 0
    is_only_tie = is_out_of_reach or is_sounding or is_same_signal(controller, observers)
    controller.spares_voice = is_undecided(controller, observers) or (
        is_only_tie and controller.echo != TRACKING
    )
    controller.spares_voice |= hears_hidden_voice(controller, observers)


@routine
def may_subtract(controller: Controller, erle: float) -> bool:
    is_convincing = erle > CONVINCING_ERLE and not has_crosstalk(controller)
    return not controller.spares_voice and (controller.echo == TRACKING or is_convincing)
