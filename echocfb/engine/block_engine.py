"""The default engine: Kalman components, a block at a time."""

import numpy as np

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.alignment.delay_finder import was_chance
from echocfb.alignment.interpolator import Interpolator
from echocfb.combination.kalman.pair import LOW_BAND_BINS, KalmanPair, emphasis_at
from echocfb.compiled import Floats1, State, precompiled, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.high_pass import high_pass
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.reserve import Allocate, reserved
from echocfb.dsp.vectors import copy, dot, fill
from echocfb.engine.buffers import Buffers, channel_at, write_out
from echocfb.engine.echo_model import EchoModel, peak_delay, recent_erle, step
from echocfb.engine.extension import IN_USE
from echocfb.engine.extension_briefing import add_residual, brief_extra_echoes
from echocfb.engine.extensions import MAX_EXTENSIONS, Extensions, add_estimates, review, subtract_forecasts
from echocfb.engine.hypotheses import REPLAY_BLOCKS, Hypotheses, running_model, unlearn_leak
from echocfb.engine.inputs import Inputs, file_block, look_for_echo, take
from echocfb.engine.leak import must_spare_voice
from echocfb.engine.meters import Meters, meter_inputs, meter_outputs
from echocfb.engine.onset_search import OnsetSearch, search_onset
from echocfb.engine.played_leak import PlayedLeak, listen_for_leak
from echocfb.engine.realignment import realign
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.engine.residual_watch import ResidualWatch
from echocfb.engine.screening import note_echo
from echocfb.engine.search_briefing import brief
from echocfb.engine.subtraction import Subtraction, subtract
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor, suppress

MIN_PARTITIONS = 3  # The filters start before the strongest arrival, and must reach past it.
# With no peak in the correlation, as with a steady tone, filters that do this well are believed anyway.
CONVINCING_ERLE = 4.0
NEGLIGIBLE_ECHO_SHARE = 0.03  # Of the microphone's power.


class BlockEngine(State):
    sample_rate: int
    inputs: Inputs
    mic_high_pass: Recursion
    reference_high_passes: list[Recursion]
    hypotheses: Hypotheses
    extensions: Extensions
    played_leak: PlayedLeak
    onset: OnsetSearch
    subtraction: Subtraction
    suppress: bool
    spares_voice: bool  # The reference may be the local voice, so nothing may be removed.
    suppressor: Suppressor  # Built only if it is on.
    inverse_emphasis: Floats1  # Power gain by bin, up to 8 kHz.
    meters: Meters
    output: Floats1

    def __init__(self, settings: Settings, shared: SharedAnalyses) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        block, lookahead = framing.block_samples, framing.lookahead_samples
        partitions = max(framing.blocks(settings.first_tail_ms), MIN_PARTITIONS)
        delay_blocks = framing.blocks(SEARCHED_MS)
        mic_blocks = REPLAY_BLOCKS + 4  # And the current block, the lookahead and the interpolator's reach.
        self.sample_rate = settings.sample_rate
        self.suppress = settings.suppress
        if self.suppress:
            self.suppressor = Suppressor(framing, settings.strength, settings.denoise, MAX_EXTENSIONS)
        self.inputs = Inputs(
            framing,
            channels,
            lookahead_samples=lookahead,
            mic_blocks=mic_blocks,
            reference_blocks=mic_blocks + delay_blocks + partitions,
            bands=self.suppressor.reference if self.suppress else None,
            shared=shared,
        )
        self.mic_high_pass = high_pass(framing.sample_rate)
        self.reference_high_passes = [high_pass(framing.sample_rate) for _ in range(channels)]
        fixed_delay = None if settings.delay_ms is None else framing.samples(settings.delay_ms) + lookahead
        models = _make_models(settings, self.inputs, partitions)
        self.hypotheses = Hypotheses(models[:2], fixed_delay)
        watch = ResidualWatch(framing, self.inputs)
        self.extensions = Extensions(models[2:], watch, tail_may_grow=settings.tail_ms is None)
        self.played_leak = PlayedLeak(self.model)
        self.onset = OnsetSearch(self.model)
        self.subtraction = Subtraction(block)
        omega = np.pi * (np.arange(min(block, LOW_BAND_BINS)) + 0.5) / block
        self.inverse_emphasis = np.abs(1 - self.model.pair.emphasis * np.exp(-1j * omega)) ** -2
        self.meters = Meters()
        self.output = zeros(block)

    @property
    def latency_samples(self) -> int:
        overlap_samples = self.inputs.window.overlap_samples if self.suppress else 0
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
        arrivals = [slot for slot in self.extensions.slots if slot.stage == IN_USE and not slot.stretch]
        loudest = max(arrivals, key=lambda slot: slot.echo_energy, default=None)
        is_louder = loudest is not None and loudest.echo_energy > self.model.mic_energy
        return peak_delay(loudest.model if loudest and is_louder else self.model)

    @property
    def misses_arrival(self) -> bool:
        return self.extensions.watch.hears_arrival

    @property
    def drift_rate(self) -> float:
        return self.model.drift.rate if self.found else 0.0

    @property
    def mixing_weight(self) -> float:
        return self.model.pair.mean_weight


def _make_models(settings: Settings, inputs: Inputs, partitions: int) -> list[EchoModel]:
    """Two hypotheses, then the extensions. They run in turn, so they share tables and scratch space."""
    framing = Framing(settings.sample_rate)
    interpolator = Interpolator(framing.block_samples, emphasis_at(framing.sample_rate))
    models: list[EchoModel] = []
    for is_extension in [False] * 2 + [True] * MAX_EXTENSIONS:
        allocate: Allocate = reserved if is_extension else zeros
        # An extension replays nothing, so it can reach that much further into the history.
        max_delay = (framing.blocks(SEARCHED_MS) + is_extension * REPLAY_BLOCKS) * framing.block_samples
        pair = KalmanPair(
            framing=framing,
            channels=settings.reference_channels,
            partitions=partitions,
            steps=settings.steps,
            supervisor=settings.supervisor,
            topology=settings.topology,
            cycle_samples=settings.cycle_samples,
            allocate=allocate,
            like=models[0].pair if models else None,
        )
        models.append(EchoModel(inputs, pair, interpolator, max_delay, allocate))
    return models


@routine
def _brief_suppressor(engine: BlockEngine, model: EchoModel) -> None:
    briefing, extensions, found = engine.suppressor.briefing, engine.extensions, engine.hypotheses.found
    brief(briefing, engine.inputs.finder, engine.meters, found, peak_delay(model), engine.spares_voice)
    brief_extra_echoes(briefing, extensions, model)
    briefing.mixing_weight, briefing.subtracted_share = model.pair.mean_weight, engine.subtraction.share
    briefing.restarts = engine.hypotheses.changes
    briefing.knows_residual = True
    fill(briefing.residual_power, 0.0)
    add_residual(model, engine.inverse_emphasis, briefing.residual_power)
    for index in range(len(extensions.slots)):
        if extensions.slots[index].stage == IN_USE:
            add_residual(extensions.slots[index].model, engine.inverse_emphasis, briefing.residual_power)


@routine
def _may_subtract(engine: BlockEngine, model: EchoModel) -> bool:
    leak, found, erle = engine.inputs.leak, engine.hypotheses.found, recent_erle(model)
    engine.spares_voice = must_spare_voice(leak, engine.inputs.finder, found, peak_delay(model), erle)
    return not engine.spares_voice and (found or (erle > CONVINCING_ERLE and not leak.is_certain))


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
    file_block(inputs)
    if inputs.leak.is_new:
        unlearn_leak(hypotheses, inputs.leak)
    subtract_forecasts(engine.extensions, running_model(hypotheses), inputs)
    if look_for_echo(inputs):
        realign(hypotheses, inputs)
    elif was_chance(inputs.finder) and hypotheses.checkpoint.erle == 0:
        hypotheses.found = False
    model = running_model(hypotheses)
    search_onset(engine.onset, hypotheses, inputs)
    step(model, inputs, 0)
    add_estimates(engine.extensions, model, inputs)
    mic = engine.extensions.mic[block:]
    subtract(engine.subtraction, mic, engine.extensions.echo, _may_subtract(engine, model))
    linear = engine.subtraction.errors[block:]
    if engine.suppress:
        _brief_suppressor(engine, model)
        suppress(engine.suppressor, mic, linear, engine.output)
    else:
        copy(linear, engine.output)
    meter_outputs(engine.meters, model.pair.prior.playing, mic, linear, engine.output)
    review(engine.extensions, hypotheses, inputs, engine.subtraction.errors)
    _follow_up_leak(engine, model)


@routine
def _follow_up_leak(engine: BlockEngine, model: EchoModel) -> None:
    inputs, found, subtraction = engine.inputs, engine.hypotheses.found, engine.subtraction
    is_negligible = subtraction.echo_energy < NEGLIGIBLE_ECHO_SHARE * subtraction.mic_energy
    note_echo(inputs.screening, found and is_negligible and model.pair.prior.playing < 0.5)
    if inputs.leak.is_certain and found:
        listen_for_leak(engine.played_leak, model, inputs)
    else:
        inputs.screening.leak_is_played = False


@routine
def _process_channel(engine: BlockEngine, buffers: Buffers, channel: int) -> None:
    inputs, block, start = engine.inputs, len(engine.output), 0
    while start < buffers.frames:
        stop = min(buffers.frames, start + block - inputs.filled)
        write_out(buffers, channel, start, stop, engine.output[inputs.filled :])
        take(inputs, buffers, channel, start, stop)
        if inputs.filled == block:
            _process_block(engine)
        start = stop


class BlockEngines(State):
    buffers: Buffers
    engines: list[BlockEngine]  # One for each microphone channel.


@precompiled
def process_blocks(stream: BlockEngines) -> None:
    """Cancel the echo in the buffers."""
    for turn in range(len(stream.engines)):
        channel = channel_at(stream.buffers, turn)
        _process_channel(stream.engines[channel], stream.buffers, channel)
