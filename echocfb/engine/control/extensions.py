"""Starts and ends the extensions. None is subtracted until a trial has shown that it helps."""

from echocfb.combination.kalman.pair import slow_filter
from echocfb.combination.kalman.prior import (
    expect_peak_in,
    expect_reverberation,
    inflate_covariance,
    modelled_share,
)
from echocfb.compiled import Floats1, State, routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.control.states import FAR_END_ONLY, SEARCHING, TRACKING, Controller
from echocfb.engine.models.echo_model import EchoModel, allowed_delay, peak_delay, place_peak, recent_erle
from echocfb.engine.models.echo_models import EchoModels, foreground, take_over
from echocfb.engine.models.extension import IDLE, IN_USE, ON_TRIAL, Extension, begin_trial
from echocfb.engine.models.extensions import Extensions, tail_samples
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.residual_search import (
    ResidualSearch,
    dismiss_arrival,
    find_arrival,
    ignore_arrival,
    listen,
    listen_soon,
)

MAX_TAILS = 3
HELPFUL_ERLE, HARMFUL_ERLE = 1.3, 0.7
# Two models that overlap can learn to cancel each other, and each then seems to help. Alone, such a one
# would add this share to the microphone's energy.
CANCELLING_EXCESS = 0.15
SHORTEST_TRIAL_S, LONGEST_TRIAL_S = 0.3, 3.0  # Of playback.
# A room counts as a hall once the filters put this share of its echo after these blocks, about 56 ms.
EARLY_BLOCKS, HALL_LATE_SHARE = 7, 0.04
HALL_UNCERTAINTY = 0.5
CLEAR_ERLE = 3.0  # Below it, a local voice may have filled the late taps with noise.
# A tail is too short if its last quarter holds this share of the echo. Once the room is known to be a
# hall, the bar is lower: its echo lingers where the suppressor no longer expects any.
FIRST_END_SHARE, END_SHARE = 4e-3, 3e-4
SHORTEST_TAIL_WAIT_S, LONGEST_TAIL_WAIT_S = 0.5, 60.0  # Of playback. A failed trial quadruples the wait.
# The running model is replaced if it does no better than this, on an echo so many times weaker than another.
USELESS_ERLE, TAKEOVER_FACTOR = 1.2, 30.0


class ExtensionSchedule(State):
    residual: ResidualSearch
    tail_may_grow: bool
    awaits_arrival: bool  # A peak is being tried as a second echo.
    rebuilds: int  # Of the foreground model, when the tails were placed behind it.
    tail_wait_s: float
    tail_waited_s: float

    def __init__(self, residual: ResidualSearch, tail_may_grow: bool) -> None:
        self.residual, self.tail_may_grow, self.tail_wait_s = residual, tail_may_grow, SHORTEST_TAIL_WAIT_S


@routine
def extend(
    controller: Controller,
    observers: Observers,
    schedule: ExtensionSchedule,
    state: Extensions,
    models: EchoModels,
    errors: Floats1,
) -> None:
    """At the end of a block: judge the extensions, and try a new one where echo is left."""
    running = foreground(models)
    _judge(controller, schedule, state, models)
    is_far_end = controller.echo == TRACKING and not observers.content.is_only_crosstalk
    if is_far_end and state.running == state.in_use:  # One trial at a time.
        playing = running.pair.prior.playing
        schedule.tail_waited_s += BLOCK_S * playing
        if listen(schedule.residual, errors, playing, recent_erle(running)):
            _try_arrival(controller, observers, schedule.residual, state, models)
        elif schedule.tail_may_grow and schedule.tail_waited_s > schedule.tail_wait_s:
            schedule.tail_waited_s = 0.0
            _notice_hall(running)
            _try_tail(state, running)


@routine
def _judge(
    controller: Controller, schedule: ExtensionSchedule, state: Extensions, models: EchoModels
) -> None:
    was_rebuilt, schedule.rebuilds = schedule.rebuilds != models.rebuilds, models.rebuilds
    state.running = state.in_use = 0
    schedule.awaits_arrival = False
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage == IDLE:
            continue
        is_outdated = controller.echo == SEARCHING or (
            was_rebuilt and (extension.tail_number or extension.stage == ON_TRIAL)
        )
        stage = IDLE if is_outdated else _next_stage(extension)
        if stage == IDLE and extension.stage == ON_TRIAL and not is_outdated:
            if extension.tail_number:
                schedule.tail_wait_s = min(4 * schedule.tail_wait_s, LONGEST_TAIL_WAIT_S)
            else:
                dismiss_arrival(schedule.residual)
        elif stage != extension.stage:
            listen_soon(schedule.residual)
            schedule.tail_wait_s = SHORTEST_TAIL_WAIT_S
        if stage == IN_USE and _has_taken_over(extension, foreground(models)):
            take_over(models, extension.model)
            stage = IDLE
        extension.stage = stage
        schedule.awaits_arrival |= stage == ON_TRIAL and not extension.tail_number
        state.running += stage != IDLE
        state.in_use += stage == IN_USE


@routine
def _next_stage(extension: Extension) -> int:
    erle = extension.target_energy / extension.error_energy
    if extension.stage == IN_USE:
        cancels_another = extension.excess_energy > CANCELLING_EXCESS * extension.mic_energy
        return IN_USE if erle > HARMFUL_ERLE and not cancels_another else IDLE
    if extension.played_s > SHORTEST_TRIAL_S and erle > HELPFUL_ERLE:
        return IN_USE
    return ON_TRIAL if extension.played_s < LONGEST_TRIAL_S else IDLE


@routine
def _has_taken_over(extension: Extension, running: EchoModel) -> bool:
    """The echo has moved, or the first loudspeaker is off."""
    is_useless = (
        recent_erle(running) < USELESS_ERLE and extension.echo_energy > TAKEOVER_FACTOR * running.mic_energy
    )
    return is_useless and not extension.tail_number


@routine
def _try_arrival(
    controller: Controller,
    observers: Observers,
    residual: ResidualSearch,
    state: Extensions,
    models: EchoModels,
) -> None:
    running = foreground(models)
    ignore_arrival(residual, peak_delay(running))
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage != IDLE and not extension.tail_number:
            ignore_arrival(residual, peak_delay(extension.model))
    # With an echo elsewhere, a peak with the microphone first is crosstalk.
    earliest_samples = controller.mic_first_samples
    if controller.reference == FAR_END_ONLY:
        earliest_samples = observers.crosstalk.lookahead_samples - 1
    has_room = state.running < len(state.slots) and not controller.delay_is_fixed
    if find_arrival(residual, observers.delay, earliest_samples) and has_room:
        extension, peak_samples = _claim_slot(state), residual.correlation.peak_samples
        delay_samples = allowed_delay(extension.model, peak_samples - models.lead_samples)
        place_peak(extension.model, peak_samples - delay_samples)
        begin_trial(extension, running, delay_samples, 0)


@routine
def _notice_hall(running: EchoModel) -> None:
    """The usual prior expects so little late echo that the filters would take many seconds to learn it."""
    pair, prior = running.pair, running.pair.prior
    first_late = prior.peak_partition + EARLY_BLOCKS
    is_clear = recent_erle(running) > CLEAR_ERLE
    if (
        is_clear
        and not prior.is_hall
        and modelled_share(slow_filter(pair), prior, first_late) > HALL_LATE_SHARE
    ):
        prior.is_hall = True
        expect_peak_in(prior, prior.peak_partition)
        for index in range(len(pair.filters)):
            inflate_covariance(pair.filters[index], prior, HALL_UNCERTAINTY, first_late)


@routine
def _try_tail(state: Extensions, running: EchoModel) -> None:
    last, tail_number = running, 1
    for _ in range(MAX_TAILS):
        for index in range(len(state.slots)):
            if state.slots[index].stage != IDLE and state.slots[index].tail_number == tail_number:
                last, tail_number = state.slots[index].model, tail_number + 1
    delay_samples = running.reference.delay_samples + tail_number * tail_samples(running)
    if tail_number > MAX_TAILS or state.running == len(state.slots):
        return
    partitions, prior = len(running.pair.prior.decay), running.pair.prior
    end_share = modelled_share(slow_filter(last.pair), prior, partitions - partitions // 4)
    is_too_short = end_share > (FIRST_END_SHARE if tail_number == 1 else END_SHARE)
    if is_too_short and delay_samples < state.slots[0].model.max_delay_samples:
        extension = _claim_slot(state)
        extension.model.peak_offset_samples = 0.0
        expect_reverberation(extension.model.pair.prior)
        begin_trial(extension, running, delay_samples, tail_number)


@routine
def _claim_slot(state: Extensions) -> Extension:
    index = 0
    while state.slots[index].stage != IDLE:
        index += 1
    state.running += 1
    return state.slots[index]
