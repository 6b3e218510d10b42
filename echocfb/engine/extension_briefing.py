"""Presents several echo models to the suppressor as one."""

import math

from echocfb.combination.kalman_pair import slow_filter
from echocfb.compiled import Floats1, Floats3, routine
from echocfb.compiled.lanes import LANES, load, load_complex, store, store_complex
from echocfb.dsp.history import recent
from echocfb.dsp.vectors import TINY_POWER
from echocfb.dsp.windows import analyse
from echocfb.engine.echo_model import EchoModel, peak_delay
from echocfb.engine.extension import IN_USE
from echocfb.engine.extensions import Extensions
from echocfb.engine.inputs import Inputs

LOUDEST_SHARE = 100.0  # Of the running model's echo, which may not have been heard yet.


@routine
def add_residual(model: EchoModel, inverse_emphasis: Floats1, residual_power: Floats1) -> None:
    """Add the residual echo that a model expects, by bin."""
    pair = model.pair
    fast, slow = pair.filters[0].residual_power, slow_filter(pair).residual_power
    for k in range(0, len(fast), LANES):
        mixed = load(slow, k) + (load(fast, k) - load(slow, k)) * pair.mean_weight
        store(residual_power, k, load(residual_power, k) + mixed * load(inverse_emphasis, k))


@routine
def earliest_delay(state: Extensions, running: EchoModel) -> float:
    delay_samples = peak_delay(running)
    for index in range(len(state.slots)):
        if state.slots[index].stage == IN_USE:
            delay_samples = min(delay_samples, peak_delay(state.slots[index].model))
    return delay_samples


@routine
def spread_reference(state: Extensions, running: EchoModel, inputs: Inputs, spectra: Floats3) -> Floats3:
    """The reference once for each model in use: as late after the earliest, and as loud, as its echo is.

    The suppressor adds up the channels' powers, so it expects echo whenever any model does.
    """
    earliest, channels = earliest_delay(state, running), len(inputs.reference_block)
    _analyse_late(inputs, peak_delay(running) - earliest, 1.0, spectra[:channels])
    count = channels
    for index in range(len(state.slots)):
        extension = state.slots[index]
        if extension.stage == IN_USE:
            share = min(extension.echo_energy / (running.mic_energy + TINY_POWER), LOUDEST_SHARE)
            late_samples = peak_delay(extension.model) - earliest
            _analyse_late(inputs, late_samples, math.sqrt(share), spectra[count : count + channels])
            count += channels
    return spectra[:count]


@routine
def _analyse_late(inputs: Inputs, late_samples: float, gain: float, spectra: Floats3) -> None:
    block = spectra.shape[2]
    age_samples = min(int(late_samples), inputs.reference.samples.shape[1] // 2 - 2 * block)
    for channel in range(len(spectra)):
        analyse(inputs.windows, recent(inputs.reference, channel, 2 * block, age_samples), spectra[channel])
        for k in range(0, block, LANES):
            store_complex(spectra, (channel, k), load_complex(spectra, (channel, k)) * gain)
