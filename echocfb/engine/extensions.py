"""Starts, runs and ends the extensions, which model the echo that lies outside the running model's tail."""

from echocfb.combination.kalman.pair import slow_filter
from echocfb.combination.kalman.prior import doubt, expect_peak_in, expect_reverberation, modelled_share
from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import overwrite, recent
from echocfb.dsp.vectors import copy, is_muted
from echocfb.engine.echo_model import EchoModel, allowed_delay, go_back, place_peak, recent_erle
from echocfb.engine.extension import (
    IDLE,
    IN_USE,
    ON_TRIAL,
    Extension,
    begin_trial,
    forecast,
    learn,
    next_stage,
)
from echocfb.engine.hypotheses import Hypotheses, running_model, take_over
from echocfb.engine.inputs import Inputs
from echocfb.engine.residual_watch import ResidualWatch, ignore_arrival, listen, listen_soon, search

MAX_EXTENSIONS, MAX_STRETCHES = 4, 3
# A room counts as a hall once the filters put this share of its echo after these blocks, about 56 ms.
EARLY_BLOCKS, HALL_LATE_SHARE = 7, 0.04
HALL_DOUBT = 0.5
CLEAR_ERLE = 3.0  # Below it, a local voice may have filled the late taps with noise.
# A tail is too short if its last quarter holds this share of the echo. Once the room is known to be a
# hall, the bar is lower: its echo lingers where the suppressor no longer expects any.
FIRST_LINGERING_SHARE, LINGERING_SHARE = 4e-3, 3e-4
SHORTEST_TAIL_WAIT_S, LONGEST_TAIL_WAIT_S = 0.5, 60.0  # Of playback. A failed trial quadruples the wait.
# The running model is spent if it does no better than this, on an echo so many times weaker than another.
SPENT_ERLE, SPENT_FACTOR = 1.2, 30.0


class Extensions(State):
    slots: list[Extension]
    watch: ResidualWatch
    tail_may_grow: bool
    running: int  # How many are not idle.
    in_use: int
    rebuilds: int  # Of the running model, when the tails were placed behind it.
    tail_wait_s: float
    tail_waited_s: float
    mic: Floats1  # The last two blocks, as they came.
    echo: Floats1  # Of all the models in use.

    def __init__(self, models: list[EchoModel], watch: ResidualWatch, tail_may_grow: bool) -> None:
        block = len(models[0].pair.echo)
        self.slots = [Extension(model) for model in models]
        self.watch, self.tail_may_grow = watch, tail_may_grow
        self.tail_wait_s = SHORTEST_TAIL_WAIT_S
        self.mic, self.echo = zeros(2 * block), zeros(block)


@routine
def subtract_forecasts(state: Extensions, running: EchoModel, inputs: Inputs) -> None:
    """Take the extensions' echo out of the microphone's history, so that the running model sees one echo."""
    block, heard = len(state.echo), state.echo
    copy(state.mic[block:], state.mic[:block])
    copy(recent(inputs.mic, 0, block, inputs.lookahead_samples), state.mic[block:])
    if state.running == 0:
        return
    copy(state.mic[block:], heard)
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage != IDLE:
            if extension.stretch:
                _follow(state, extension, running)
            forecast(extension)
        if extension.stage == IN_USE:
            for n in range(0, block, LANES):
                store(heard, n, load(heard, n) - load(extension.forecast, n))
    if not is_muted(state.mic[block:]):
        overwrite(inputs.mic, 0, heard, inputs.lookahead_samples)


@routine
def _follow(state: Extensions, tail: Extension, running: EchoModel) -> None:
    """A tail shares the running model's loudspeaker, and so its drift and its steps."""
    delay_samples = allowed_delay(tail.model, running.next_delay_samples + tail.stretch * _span(running))
    if abs(delay_samples - tail.model.reference.delay_samples) > 1:
        go_back(tail.model, delay_samples, 0)
    tail.model.next_delay_samples = delay_samples


@routine
def _span(model: EchoModel) -> int:
    return len(model.pair.prior.decay) * len(model.pair.echo)


@routine
def add_estimates(state: Extensions, running: EchoModel, inputs: Inputs) -> None:
    """After the running model's step: let the extensions learn, and sum the echo."""
    echo = state.echo
    copy(running.pair.echo, echo)
    for index in range(len(state.slots) if state.running else 0):
        extension = state.slots[index]
        if extension.stage != IDLE and not is_muted(state.mic[len(echo) :]):
            learn(extension, recent(inputs.mic, 0, len(echo), inputs.lookahead_samples), running.pair.echo)
        if extension.stage == IN_USE:
            for n in range(0, len(echo), LANES):
                store(echo, n, load(echo, n) + load(extension.model.pair.echo, n))


@routine
def review(state: Extensions, hypotheses: Hypotheses, inputs: Inputs, errors: Floats1) -> None:
    """At the end of a block: judge the extensions, and try a new one where echo is left."""
    running = running_model(hypotheses)
    _judge(state, hypotheses)
    is_far_end = hypotheses.found and not inputs.screening.holds_only_leak
    if is_far_end and state.running == state.in_use:  # One trial at a time.
        playing = running.pair.prior.playing
        state.tail_waited_s += BLOCK_S * playing
        if listen(state.watch, inputs, errors, playing, recent_erle(running)):
            _try_arrival(state, hypotheses, inputs)
        elif state.tail_may_grow and state.tail_waited_s > state.tail_wait_s:
            state.tail_waited_s = 0.0
            _notice_hall(running)
            _try_tail(state, running)


@routine
def _judge(state: Extensions, hypotheses: Hypotheses) -> None:
    was_rebuilt, state.rebuilds = state.rebuilds != hypotheses.rebuilds, hypotheses.rebuilds
    state.running = state.in_use = 0
    hypotheses.awaits_arrival = False
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage == IDLE:
            continue
        is_orphan = not hypotheses.found or (
            was_rebuilt and (extension.stretch or extension.stage == ON_TRIAL)
        )
        stage = IDLE if is_orphan else next_stage(extension)
        if stage == IDLE and extension.stage == ON_TRIAL and not is_orphan:
            if extension.stretch:
                state.tail_wait_s = min(4 * state.tail_wait_s, LONGEST_TAIL_WAIT_S)
            else:
                state.watch.hears_arrival = False
        elif stage != extension.stage:
            listen_soon(state.watch)
            state.tail_wait_s = SHORTEST_TAIL_WAIT_S
        if stage == IN_USE and _has_taken_over(extension, running_model(hypotheses)):
            take_over(hypotheses, extension.model)
            stage = IDLE
        extension.stage = stage
        hypotheses.awaits_arrival |= stage == ON_TRIAL and not extension.stretch
        state.running += stage != IDLE
        state.in_use += stage == IN_USE


@routine
def _has_taken_over(extension: Extension, running: EchoModel) -> bool:
    """The echo has moved, or the first loudspeaker is off."""
    is_spent = recent_erle(running) < SPENT_ERLE and extension.echo_energy > SPENT_FACTOR * running.mic_energy
    return is_spent and not extension.stretch


@routine
def _try_arrival(state: Extensions, hypotheses: Hypotheses, inputs: Inputs) -> None:
    running, watch = running_model(hypotheses), state.watch
    ignore_arrival(watch, running.reference.delay_samples + running.peak_offset_samples)
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage != IDLE and not extension.stretch:
            ignore_arrival(
                watch, extension.model.reference.delay_samples + extension.model.peak_offset_samples
            )
    if search(watch, inputs) and state.running < len(state.slots) and not hypotheses.delay_is_fixed:
        extension, peak_samples = _claim_slot(state), watch.correlation.peak_samples
        delay_samples = allowed_delay(extension.model, peak_samples - hypotheses.lead_samples)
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
            doubt(pair.filters[index], prior, HALL_DOUBT, first_late)


@routine
def _try_tail(state: Extensions, running: EchoModel) -> None:
    last, stretch = running, 1
    for _ in range(MAX_STRETCHES):
        for index in range(len(state.slots)):
            if state.slots[index].stage != IDLE and state.slots[index].stretch == stretch:
                last, stretch = state.slots[index].model, stretch + 1
    delay_samples = running.reference.delay_samples + stretch * _span(running)
    if stretch > MAX_STRETCHES or state.running == len(state.slots):
        return
    partitions, prior = len(running.pair.prior.decay), running.pair.prior
    lingering_share = modelled_share(slow_filter(last.pair), prior, partitions - partitions // 4)
    lingers = lingering_share > (FIRST_LINGERING_SHARE if stretch == 1 else LINGERING_SHARE)
    if lingers and delay_samples < state.slots[0].model.max_delay_samples:
        extension = _claim_slot(state)
        extension.model.peak_offset_samples = 0.0
        expect_reverberation(extension.model.pair.prior)
        begin_trial(extension, running, delay_samples, stretch)


@routine
def _claim_slot(state: Extensions) -> Extension:
    index = 0
    while state.slots[index].stage != IDLE:
        index += 1
    state.running += 1
    return state.slots[index]
