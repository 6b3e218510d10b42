"""The default engine: Kalman components, a block at a time."""

import numpy as np

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.alignment.interpolator import Interpolator
from echocfb.combination.kalman.pair import LOW_BAND_BINS, KalmanPair, emphasis_at
from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.high_pass import high_pass
from echocfb.dsp.history import overwrite
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.reserve import Allocate, reserved
from echocfb.dsp.vectors import TINY_POWER, copy, dot, fill
from echocfb.engine.buffers import Buffers, write_out
from echocfb.engine.control.extensions import ExtensionSchedule, extend
from echocfb.engine.control.reference import follow_up_crosstalk, judge_reference
from echocfb.engine.control.sparing import decide_to_spare, may_subtract
from echocfb.engine.control.states import TRACKING, Controller
from echocfb.engine.control.status import status_of
from echocfb.engine.control.steps import follow_known_step, follow_onset, plan_onset_search
from echocfb.engine.control.trials import follow_peak, unlearn_crosstalk
from echocfb.engine.echo_state import add_residual, describe_extra_echoes, describe_search
from echocfb.engine.models.echo_model import EchoModel, peak_delay, recent_erle, step
from echocfb.engine.models.echo_models import REPLAY_BLOCKS, EchoModels, foreground, partitions_of
from echocfb.engine.models.extension import IN_USE
from echocfb.engine.models.extensions import MAX_EXTENSIONS, Extensions, add_estimates, subtract_forecasts
from echocfb.engine.observers.meters import meter_inputs, meter_outputs
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.onset_search import OnsetSearch
from echocfb.engine.observers.played_crosstalk import PlayedCrosstalk
from echocfb.engine.observers.residual_search import ResidualSearch
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.engine.reference_gate import ReferenceGate, pass_reference
from echocfb.engine.report import Report, report_echo
from echocfb.engine.signals import Signals, analyse_mic, close_block, take
from echocfb.engine.subtraction import Subtraction, subtract
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor, suppress
from echocfb.suppression.unfiltered import hear_unfiltered


class BlockEngine(State):
    signals: Signals
    observers: Observers
    controller: Controller
    gate: ReferenceGate
    mic_high_pass: Recursion
    reference_high_passes: list[Recursion]
    models: EchoModels
    extensions: Extensions
    schedule: ExtensionSchedule
    played: PlayedCrosstalk
    onset: OnsetSearch
    subtraction: Subtraction
    suppress: bool
    suppressor: Suppressor  # Built only if it is on.
    inverse_emphasis: Floats1  # Power gain by bin, up to 8 kHz.
    report: Report
    output: Floats1

    def __init__(self, settings: Settings, shared: SharedAnalyses) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        block, lookahead = framing.block_samples, framing.lookahead_samples
        partitions = partitions_of(framing, settings.first_tail_ms)
        delay_blocks = framing.blocks(SEARCHED_MS)
        mic_blocks = REPLAY_BLOCKS + 4  # And the current block, the lookahead and the interpolator's reach.
        self.suppress = settings.suppress
        if self.suppress:
            self.suppressor = Suppressor(framing, settings.strength, settings.denoise, MAX_EXTENSIONS)
        self.signals = Signals(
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
        models = _make_models(settings, self.signals, partitions)
        # The stages run in turn, so they can share this scratch.
        self.signals.window.transform = models[0].pair.transform
        if self.suppress:
            self.suppressor.powers.short_window = self.signals.window
        self.models = EchoModels(models[:2], fixed_delay)
        self.observers, self.gate = Observers(framing, self.signals), ReferenceGate(framing)
        self.controller = Controller(
            self.observers.delay.mic_first_samples, delay_is_fixed=fixed_delay is not None
        )
        self.extensions = Extensions(models[2:])
        residual = ResidualSearch(framing, self.observers.delay, self.signals.window)
        self.schedule = ExtensionSchedule(residual, tail_may_grow=settings.tail_ms is None)
        self.played = PlayedCrosstalk(models[0])
        self.onset = OnsetSearch(len(self.signals.mic_block[0]))
        self.subtraction = Subtraction(block)
        omega = np.pi * (np.arange(min(block, LOW_BAND_BINS)) + 0.5) / block
        self.inverse_emphasis = np.abs(1 - models[0].pair.emphasis * np.exp(-1j * omega)) ** -2
        self.report = Report(
            sample_rate=settings.sample_rate,
            mixing_weight=models[0].pair.mean_weight,
            has_voice_probability=self.suppress,
        )
        self.output = zeros(block)

    @property
    def latency_samples(self) -> int:
        overlap_samples = self.signals.window.overlap_samples if self.suppress else 0
        return len(self.output) + self.signals.lookahead_samples + overlap_samples


def _make_models(settings: Settings, signals: Signals, partitions: int) -> list[EchoModel]:
    """Foreground, background, then the extensions. They run in turn, so they share tables and scratch."""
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
        models.append(EchoModel(signals, pair, interpolator, max_delay, allocate))
    return models


@routine
def _process_block(engine: BlockEngine) -> None:
    signals, controller, observers = engine.signals, engine.controller, engine.observers
    extensions, block = engine.extensions, len(engine.output)
    meter_inputs(observers.meters, signals.mic_block[0], signals.reference_block)
    _high_pass(engine)
    close_block(signals)
    judge_reference(controller, observers, signals)
    pass_reference(engine.gate, signals, observers.crosstalk, controller)
    if controller.has_new_crosstalk:
        unlearn_crosstalk(controller, observers, engine.models)
    if subtract_forecasts(extensions, foreground(engine.models), signals):  # The foreground gets one echo.
        overwrite(signals.mic, 0, extensions.echo, signals.lookahead_samples)
    analyse_mic(signals)
    _align(engine)
    model = foreground(engine.models)
    step(model, signals, 0)
    add_estimates(extensions, model, signals)
    mic = extensions.mic[block:]
    decide_to_spare(controller, observers, peak_delay(model), _echo_share(engine.subtraction))
    subtract(engine.subtraction, mic, extensions.echo, may_subtract(controller, recent_erle(model)))
    linear = engine.subtraction.errors[block:]
    if engine.suppress:
        _describe_echo(engine, model)
        suppress(engine.suppressor, mic, linear, engine.output)
    else:
        copy(linear, engine.output)
    meter_outputs(observers.meters, model.pair.prior.playing, mic, linear, engine.output)
    extend(controller, observers, engine.schedule, extensions, engine.models, engine.subtraction.errors)
    follow_up_crosstalk(controller, observers, engine.played, model, _echo_share(engine.subtraction))


@routine
def _high_pass(engine: BlockEngine) -> None:
    mic, reference = engine.signals.mic_block[0], engine.signals.reference_block
    if engine.suppress:
        hear_unfiltered(engine.suppressor.unfiltered, mic)
    if dot(mic, mic) == 0:  # Muted: the high-pass must not ring on.
        engine.mic_high_pass.first = engine.mic_high_pass.second = 0.0
    run_recursion(engine.mic_high_pass, mic, mic)
    for channel in range(len(reference)):
        run_recursion(engine.reference_high_passes[channel], reference[channel], reference[channel])


@routine
def _align(engine: BlockEngine) -> None:
    controller, observers, models = engine.controller, engine.observers, engine.models
    if controller.known_step_samples:
        follow_known_step(controller, observers, models, engine.extensions)
    plan_onset_search(controller, observers, engine.onset, models)
    follow_peak(controller, observers, models, engine.signals, engine.schedule.awaits_arrival)
    follow_onset(controller, observers, engine.onset, models, engine.signals)


@routine
def _echo_share(subtraction: Subtraction) -> float:
    return subtraction.echo_energy / (subtraction.mic_energy + TINY_POWER)


@routine
def _describe_echo(engine: BlockEngine, model: EchoModel) -> None:
    echo_state, extensions = engine.suppressor.echo_state, engine.extensions
    describe_search(echo_state, engine.controller, engine.observers, peak_delay(model))
    describe_extra_echoes(echo_state, extensions, model)
    echo_state.mixing_weight, echo_state.subtracted_share = model.pair.mean_weight, engine.subtraction.share
    echo_state.restarts = engine.models.changes
    echo_state.knows_residual = True
    fill(echo_state.residual_power, 0.0)
    add_residual(model, engine.inverse_emphasis, echo_state.residual_power)
    for index in range(len(extensions.slots)):
        if extensions.slots[index].stage == IN_USE:
            add_residual(extensions.slots[index].model, engine.inverse_emphasis, echo_state.residual_power)


@routine
def _write_report(engine: BlockEngine) -> None:
    report, controller, model = engine.report, engine.controller, foreground(engine.models)
    delay_samples, loudest_energy = peak_delay(model), model.mic_energy
    for index in range(len(engine.extensions.slots)):
        slot = engine.extensions.slots[index]
        if slot.stage == IN_USE and not slot.tail_number and slot.echo_energy > loudest_energy:
            delay_samples, loudest_energy = peak_delay(slot.model), slot.echo_energy
    report_echo(report, controller, engine.observers, delay_samples)
    report.drift_ppm = 1e6 * model.drift.rate if controller.echo == TRACKING else 0.0
    report.mixing_weight = model.pair.mean_weight
    report.voice_probability = engine.suppressor.voice.probability if engine.suppress else 0.0
    may_be_echo = not engine.suppress or engine.suppressor.gate.echo_free < 1
    report.status = status_of(
        controller, engine.observers, engine.schedule.residual.hears_arrival, may_be_echo
    )


@routine
def process_channel(engine: BlockEngine, buffers: Buffers, channel: int, start: int, end: int) -> None:
    signals, block = engine.signals, len(engine.output)
    linear = engine.subtraction.errors[block - engine.suppress * signals.window.overlap_samples :]
    while start < end:
        first, voice = signals.filled, engine.suppressor.voice.probability if engine.suppress else 0.0
        stop = min(end, start + block - first)
        write_out(buffers, channel, start, stop, engine.output[first:], linear[first:], voice)
        take(signals, buffers, channel, start, stop)
        if signals.filled == block:
            _process_block(engine)
        start = stop
    _write_report(engine)
