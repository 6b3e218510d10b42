"""Presents several echo models to the suppressor as one."""

from echocfb.combination.kalman.pair import slow_filter
from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.echo_model import EchoModel, peak_delay
from echocfb.engine.extension import IN_USE
from echocfb.engine.extensions import Extensions
from echocfb.suppression.briefing import Briefing

LOUDEST_SHARE = 100.0  # Of the running model's echo, which may not have been heard yet.


@routine
def add_residual(model: EchoModel, inverse_emphasis: Floats1, residual_power: Floats1) -> None:
    """Add the residual echo that a model expects, by bin."""
    pair = model.pair
    fast, slow = pair.filters[0].residual_power, slow_filter(pair).residual_power
    for k in range(0, len(inverse_emphasis), LANES):
        mixed = load(slow, k) + (load(fast, k) - load(slow, k)) * pair.mean_weight
        store(residual_power, k, load(residual_power, k) + mixed * load(inverse_emphasis, k))


@routine
def brief_extra_echoes(briefing: Briefing, state: Extensions, running: EchoModel) -> None:
    """Make the suppressor expect echo whenever any model in use does."""
    count = 0
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage == IN_USE:
            share = extension.echo_energy / (running.mic_energy + TINY_POWER)
            briefing.extra_shares[count] = min(share, LOUDEST_SHARE)
            briefing.extra_delays_blocks[count] = peak_delay(extension.model) / len(running.pair.echo)
            count += 1
    briefing.extra_echoes = count
