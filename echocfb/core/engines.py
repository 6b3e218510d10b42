"""What the layer asks of an engine of either kind. All but `process_channel` is for between two blocks."""

from echocfb.alignment.delay_estimator import shift_peaks
from echocfb.compiled import Floats2, by_state, routine
from echocfb.dsp.history import append, retract
from echocfb.dsp.recursion import run_recursion
from echocfb.dsp.vectors import copy, dot
from echocfb.engine import block_engine, sample_engine
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.control.steps import shift_models
from echocfb.engine.control.trials import make_room_to_wait
from echocfb.engine.observers.residual_search import listen_afresh
from echocfb.engine.sample_engine import SampleEngine

Engine = BlockEngine | SampleEngine

process_channel = by_state(block_engine.process_channel, sample_engine.process_channel)


@routine
def _fit_of_blocks(engine: BlockEngine) -> tuple[float, float]:
    return engine.subtraction.echo_energy, engine.subtraction.cross_energy


@routine
def _fit_of_samples(engine: SampleEngine) -> tuple[float, float]:
    mic, linear = engine.signals.mic_block[0], engine.errors[len(engine.output) :]
    cross_energy = 1.0 * dot(mic, mic) - dot(mic, linear)
    return cross_energy - dot(mic, linear) + dot(linear, linear), cross_energy


# The echo estimate's energy, and its product with the microphone.
fit_of = by_state(_fit_of_blocks, _fit_of_samples)


@routine
def _insert_in_blocks(engine: BlockEngine, block: Floats2) -> None:
    reference = engine.signals.reference_block
    for channel in range(len(reference)):
        copy(block[channel], reference[channel])
        run_recursion(engine.reference_high_passes[channel], reference[channel], reference[channel])
    append(engine.signals.reference, reference)


@routine
def _insert_in_samples(engine: SampleEngine, block: Floats2) -> None:
    append(engine.signals.reference, block)


# Give it a block of the reference that has no block of the microphone beside it.
insert_reference = by_state(_insert_in_blocks, _insert_in_samples)


@routine
def prepare_to_wait(engine: BlockEngine, high_passes: Floats2) -> None:
    """Its next block of reference will be padding, which no filter may reach."""
    make_room_to_wait(engine.models)
    for channel in range(len(high_passes)):
        high_pass = engine.reference_high_passes[channel]
        high_passes[channel, 0], high_passes[channel, 1] = high_pass.first, high_pass.second


@routine
def take_back_padding(engine: BlockEngine, high_passes: Floats2) -> None:
    retract(engine.signals.reference, len(engine.output))
    for channel in range(len(high_passes)):
        high_pass = engine.reference_high_passes[channel]
        high_pass.first, high_pass.second = high_passes[channel, 0], high_passes[channel, 1]


@routine
def shift_delay(engine: BlockEngine, blocks: int) -> None:
    """Follow a block that was inserted (1) or taken back (-1), so that the echo estimate is unchanged."""
    shift_peaks(engine.observers.delay, blocks)
    shift_models(engine.models, engine.extensions, blocks * len(engine.output))
    listen_afresh(engine.schedule.residual)
