"""The default engine: Kalman components, a block at a time."""

import numpy as np

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.alignment.delay_finder import was_chance
from echocfb.combination.kalman_pair import KalmanPair, slow_filter
from echocfb.compiled import Floats1, State, kernel, routine, zeros
from echocfb.compiled.jit import release_gil, take_gil
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import Framing
from echocfb.dsp.high_pass import high_pass
from echocfb.dsp.history import recent
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.vectors import copy, dot
from echocfb.engine.briefing import brief
from echocfb.engine.buffers import LONG_CALL_FRAMES, Buffers, write_out
from echocfb.engine.echo_model import EchoModel, recent_erle, step
from echocfb.engine.hypotheses import REPLAY_BLOCKS, Hypotheses, running_model
from echocfb.engine.inputs import Inputs, close_block, take
from echocfb.engine.meters import Meters, meter_inputs, meter_outputs
from echocfb.engine.onset_search import OnsetSearch, search_onset
from echocfb.engine.realignment import realign
from echocfb.engine.subtraction import Subtraction, subtract
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor, suppress

MIN_PARTITIONS = 3  # The filters start before the strongest arrival, and must reach past it.
# With no peak in the correlation, as with a steady tone, filters that do this well are believed anyway.
CONVINCING_ERLE = 4.0


class BlockEngine(State):
    sample_rate: int
    inputs: Inputs
    mic_high_pass: Recursion
    reference_high_passes: list[Recursion]
    hypotheses: Hypotheses
    onset: OnsetSearch
    subtraction: Subtraction
    suppress: bool
    suppressor: Suppressor
    inverse_emphasis: Floats1  # Power gain by bin.
    meters: Meters
    output: Floats1

    def __init__(self, settings: Settings) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        block, lookahead = framing.block_samples, framing.lookahead_samples
        partitions = max(framing.blocks(settings.first_tail_ms), MIN_PARTITIONS)
        delay_blocks = framing.blocks(SEARCHED_MS)
        mic_blocks = REPLAY_BLOCKS + 4  # And the current block, the lookahead and the interpolator's reach.
        self.sample_rate = settings.sample_rate
        self.inputs = Inputs(framing, channels, lookahead, mic_blocks, mic_blocks + delay_blocks + partitions)
        self.mic_high_pass = high_pass(framing.sample_rate)
        self.reference_high_passes = [high_pass(framing.sample_rate) for _ in range(channels)]
        pairs = _make_pair(settings, partitions), _make_pair(settings, partitions)
        fixed_delay = None if settings.delay_ms is None else framing.samples(settings.delay_ms) + lookahead
        models = [EchoModel(self.inputs, pair, delay_blocks * block) for pair in pairs]
        self.hypotheses = Hypotheses(models, fixed_delay)
        self.onset = OnsetSearch(self.model)
        self.subtraction = Subtraction(block)
        self.suppress = settings.suppress
        self.suppressor = Suppressor(framing, self.inputs.windows, settings.strength)
        omega = np.pi * (np.arange(block) + 0.5) / block
        self.inverse_emphasis = np.abs(1 - self.model.pair.emphasis * np.exp(-1j * omega)) ** -2
        self.meters = Meters()
        self.output = zeros(block)

    @property
    def latency_samples(self) -> int:
        overlap_samples = self.inputs.windows.overlap_samples if self.suppress else 0
        return len(self.output) + self.inputs.lookahead_samples + overlap_samples

    @property
    def model(self) -> EchoModel:
        return running_model(self.hypotheses)

    @property
    def found(self) -> bool:
        return self.hypotheses.found

    @property
    def delay_samples(self) -> float:
        """To the strongest arrival."""
        return self.model.reference.delay_samples + self.model.peak_offset_samples

    @property
    def drift_rate(self) -> float:
        return self.model.drift.rate if self.found else 0.0

    @property
    def mixing_weight(self) -> float:
        return self.model.pair.mean_weight


def _make_pair(settings: Settings, partitions: int) -> KalmanPair:
    return KalmanPair(
        framing=Framing(settings.sample_rate),
        channels=settings.reference_channels,
        partitions=partitions,
        steps=settings.steps,
        supervisor=settings.supervisor,
        topology=settings.topology,
        cycle_samples=settings.cycle_samples,
    )


@routine
def _brief_suppressor(engine: BlockEngine, model: EchoModel) -> None:
    briefing, pair = engine.suppressor.briefing, model.pair
    delay_samples = model.reference.delay_samples + model.peak_offset_samples
    brief(briefing, engine.inputs.finder, engine.meters, engine.hypotheses.found, delay_samples)
    briefing.mixing_weight, briefing.subtracted_share = pair.mean_weight, engine.subtraction.share
    briefing.restarts = engine.hypotheses.changes
    briefing.knows_residual = True
    fast, slow = pair.filters[0].residual_power, slow_filter(pair).residual_power
    for k in range(0, len(fast), LANES):
        mixed = load(slow, k) + (load(fast, k) - load(slow, k)) * pair.mean_weight
        store(briefing.residual_power, k, mixed * load(engine.inverse_emphasis, k))


@routine
def _process_block(engine: BlockEngine) -> None:
    inputs, hypotheses, block = engine.inputs, engine.hypotheses, len(engine.output)
    meter_inputs(engine.meters, inputs.mic_block[0], inputs.reference_block)
    if dot(inputs.mic_block[0], inputs.mic_block[0]) == 0:  # Muted: the high-pass must not ring on.
        engine.mic_high_pass.first = engine.mic_high_pass.second = 0.0
    run_recursion(engine.mic_high_pass, inputs.mic_block[0], inputs.mic_block[0])
    for channel in range(len(inputs.reference_block)):
        samples = inputs.reference_block[channel]
        run_recursion(engine.reference_high_passes[channel], samples, samples)
    if close_block(inputs):
        realign(hypotheses, inputs)
    elif was_chance(inputs.finder) and hypotheses.checkpoint.erle == 0:
        hypotheses.found = False
    model = running_model(hypotheses)
    search_onset(engine.onset, hypotheses, inputs)
    step(model, inputs, 0)
    mic = recent(inputs.mic, 0, block, inputs.lookahead_samples)
    trusted = hypotheses.found or recent_erle(model) > CONVINCING_ERLE
    subtract(engine.subtraction, mic, model.pair.echo, trusted)
    errors = engine.subtraction.errors
    linear = errors[block:]
    if engine.suppress:
        _brief_suppressor(engine, model)
        suppress(engine.suppressor, inputs.mic_spectrum[0], inputs.reference_spectra, errors, engine.output)
    else:
        copy(linear, engine.output)
    meter_outputs(engine.meters, model.pair.prior.playing, mic, linear, engine.output)


@kernel
def process_blocks(engine: BlockEngine, buffers: Buffers, channel: int) -> None:
    """Cancel the echo in one microphone channel of the buffers."""
    thread = release_gil() if buffers.frames >= LONG_CALL_FRAMES else 0
    inputs, block, start = engine.inputs, len(engine.output), 0
    while start < buffers.frames:
        stop = min(buffers.frames, start + block - inputs.filled)
        write_out(buffers, channel, start, stop, engine.output[inputs.filled :])
        take(inputs, buffers, channel, start, stop)
        if inputs.filled == block:
            _process_block(engine)
        start = stop
    if thread:
        take_gil(thread)
