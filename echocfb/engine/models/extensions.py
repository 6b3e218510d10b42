"""Runs the extensions, which model the echo that lies outside the foreground model's tail."""

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.vectors import copy, is_muted
from echocfb.engine.models.echo_model import EchoModel, allowed_delay, go_back
from echocfb.engine.models.extension import IDLE, IN_USE, Extension, forecast, learn
from echocfb.engine.signals import Signals, held_mic

MAX_EXTENSIONS = 4


class Extensions(State):
    slots: list[Extension]
    running: int  # How many are not idle.
    in_use: int
    mic: Floats1  # The last two blocks, as they came.
    echo: Floats1  # Of all the models in use.

    def __init__(self, models: list[EchoModel]) -> None:
        block = len(models[0].pair.echo)
        self.slots = [Extension(model) for model in models]
        self.mic, self.echo = zeros(2 * block), zeros(block)


@routine
def subtract_forecasts(state: Extensions, running: EchoModel, signals: Signals) -> bool:
    """True if `echo` now holds the microphone's block without the extensions' echo."""
    block, heard = len(state.echo), state.echo
    copy(state.mic[block:], state.mic[:block])
    copy(held_mic(signals, block, 0), state.mic[block:])
    if state.running == 0:
        return False
    copy(state.mic[block:], heard)
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage != IDLE:
            if extension.tail_number:
                _follow(state, extension, running)
            forecast(extension)
        if extension.stage == IN_USE:
            for n in range(0, block, LANES):
                store(heard, n, load(heard, n) - load(extension.forecast, n))
    return not is_muted(state.mic[block:])


@routine
def _follow(state: Extensions, tail: Extension, running: EchoModel) -> None:
    """A tail shares the running model's loudspeaker, and so its drift and its steps."""
    delay_samples = allowed_delay(
        tail.model, running.next_delay_samples + tail.tail_number * tail_samples(running)
    )
    if abs(delay_samples - tail.model.reference.delay_samples) > 1:
        go_back(tail.model, delay_samples, 0)
    tail.model.next_delay_samples = delay_samples


@routine
def tail_samples(model: EchoModel) -> int:
    return len(model.pair.prior.decay) * len(model.pair.echo)


@routine
def add_estimates(state: Extensions, running: EchoModel, signals: Signals) -> None:
    """After the running model's step: let the extensions learn, and sum the echo."""
    echo = state.echo
    copy(running.pair.echo, echo)
    for index in range(len(state.slots) if state.running else 0):
        extension = state.slots[index]
        if extension.stage != IDLE and not is_muted(state.mic[len(echo) :]):
            learn(extension, state.mic[len(echo) :], held_mic(signals, len(echo), 0), running.pair.echo)
        if extension.stage == IN_USE:
            for n in range(0, len(echo), LANES):
                store(echo, n, load(echo, n) + load(extension.model.pair.echo, n))
