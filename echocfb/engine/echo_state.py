"""Tells the suppressor what is known of the echo. Several models are presented as one."""

from echocfb.combination.kalman.pair import slow_filter
from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.control.states import TRACKING, Controller
from echocfb.engine.models.echo_model import EchoModel, peak_delay
from echocfb.engine.models.extension import IN_USE
from echocfb.engine.models.extensions import Extensions
from echocfb.engine.observers.observers import Observers
from echocfb.suppression.echo_state import EchoState

LOUDEST_SHARE = 100.0  # Of the running model's echo, which may not have been heard yet.


@routine
def describe_search(
    echo_state: EchoState, controller: Controller, observers: Observers, delay_samples: float
) -> None:
    estimator = observers.delay
    echo_state.found, echo_state.jumped = controller.echo == TRACKING, estimator.jumped
    echo_state.must_spare_voice = controller.spares_voice or controller.only_subtracts
    echo_state.delay_blocks = delay_samples / estimator.correlation.block_samples
    echo_state.significance = estimator.correlation.significance
    elsewhere = abs(estimator.delay_samples - delay_samples) > estimator.same_peak_samples
    echo_state.peak_is_elsewhere = estimator.confirmations > 0 and elsewhere
    echo_state.clipped_share = observers.meters.clipped_share


@routine
def add_residual(model: EchoModel, inverse_emphasis: Floats1, residual_power: Floats1) -> None:
    """Add the residual echo that a model expects, by bin."""
    pair = model.pair
    fast, slow = pair.filters[0].residual_power, slow_filter(pair).residual_power
    for k in range(0, len(inverse_emphasis), LANES):
        mixed = load(slow, k) + (load(fast, k) - load(slow, k)) * pair.mean_weight
        store(residual_power, k, load(residual_power, k) + mixed * load(inverse_emphasis, k))


@routine
def describe_extra_echoes(echo_state: EchoState, state: Extensions, running: EchoModel) -> None:
    """Make the suppressor expect echo whenever any model in use does."""
    count = 0
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage == IN_USE:
            share = extension.echo_energy / (running.mic_energy + TINY_POWER)
            echo_state.extra_shares[count] = min(share, LOUDEST_SHARE)
            echo_state.extra_delays_blocks[count] = peak_delay(extension.model) / len(running.pair.echo)
            count += 1
    echo_state.extra_echoes = count
