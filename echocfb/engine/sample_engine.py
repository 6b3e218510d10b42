"""The engine for `lms` and `nlms` components, which answer at every sample."""

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.combination.per_sample.transversal import cancel_samples
from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.vectors import copy
from echocfb.engine.buffers import Buffers, write_out
from echocfb.engine.control.per_sample import steer_delay
from echocfb.engine.control.reference import judge_reference
from echocfb.engine.control.sparing import decide_to_spare
from echocfb.engine.control.states import Controller
from echocfb.engine.control.status import status_of
from echocfb.engine.echo_state import describe_search
from echocfb.engine.models.sample_model import SampleModel, align
from echocfb.engine.observers.meters import meter_inputs, meter_outputs
from echocfb.engine.observers.observers import Observers
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.engine.reference_gate import ReferenceGate, pass_reference
from echocfb.engine.report import Report, report_echo
from echocfb.engine.signals import Signals, analyse_mic, close_block, take
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor, suppress


class SampleEngine(State):
    signals: Signals
    observers: Observers
    controller: Controller
    gate: ReferenceGate
    model: SampleModel
    errors: Floats1  # The last block of the linear output, then the one being filled.
    suppress: bool
    suppressor: Suppressor  # Built only if it is on.
    report: Report
    output: Floats1
    late_linear: Floats1  # The linear output, as late as the suppressed one.

    def __init__(self, settings: Settings, shared: SharedAnalyses) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        block, tail_blocks = framing.block_samples, framing.blocks(settings.first_tail_ms)
        self.suppress = settings.suppress
        if self.suppress:
            self.suppressor = Suppressor(framing, settings.strength, settings.denoise, most_extra_echoes=0)
        self.signals = Signals(
            framing,
            channels,
            lookahead_samples=0,
            mic_blocks=2,
            reference_blocks=framing.blocks(SEARCHED_MS) + tail_blocks + 4,
            longest_read_blocks=tail_blocks,
            bands=self.suppressor.reference if self.suppress else None,
            shared=shared,
        )
        self.model, self.errors = SampleModel(settings), zeros(2 * block)
        self.observers, self.gate = Observers(framing, self.signals), ReferenceGate(framing)
        self.controller = Controller(
            self.observers.delay.mic_first_samples, delay_is_fixed=settings.delay_ms is not None
        )
        self.report = Report(
            sample_rate=settings.sample_rate,
            mixing_weight=self.model.combination.mixing_weight,
            has_voice_probability=self.suppress,
        )
        self.output, self.late_linear = zeros(block), zeros(block)

    @property
    def latency_samples(self) -> int:
        return self.suppress * (len(self.output) + self.signals.window.overlap_samples)


@routine
def _finish_block(engine: SampleEngine) -> None:
    signals, controller, observers = engine.signals, engine.controller, engine.observers
    meters, block = observers.meters, len(engine.output)
    meter_inputs(meters, signals.mic_block[0], signals.reference_block)
    close_block(signals)
    judge_reference(controller, observers, signals)
    pass_reference(engine.gate, signals, observers.crosstalk, controller)
    analyse_mic(signals)
    steer_delay(controller, observers, engine.model, signals)
    linear, reference = engine.errors[block:], observers.delay.correlation.reference
    decide_to_spare(controller, observers, engine.model.peak_samples, 1.0)
    if engine.suppress:
        echo_state = engine.suppressor.echo_state
        describe_search(echo_state, controller, observers, engine.model.peak_samples)
        echo_state.mixing_weight, echo_state.subtracted_share = engine.model.combination.mixing_weight, 1.0
        suppress(engine.suppressor, signals.mic_block[0], linear, engine.output)
        copy(engine.errors[block - signals.window.overlap_samples :], engine.late_linear)
    else:
        copy(linear, engine.output)
    age = (reference.newest + int(engine.model.peak_samples / block)) % len(reference.activity)
    meter_outputs(meters, reference.activity[age], signals.mic_block[0], linear, engine.output)
    copy(linear, engine.errors[:block])


@routine
def _write_report(engine: SampleEngine) -> None:
    """These filters follow drift by adapting, and no second arrival is looked for."""
    report = engine.report
    report_echo(report, engine.controller, engine.observers, engine.model.peak_samples)
    report.mixing_weight = engine.model.combination.mixing_weight
    report.voice_probability = engine.suppressor.voice.probability if engine.suppress else 0.0
    may_be_echo = not engine.suppress or engine.suppressor.gate.echo_free < 1
    report.status = status_of(engine.controller, engine.observers, False, may_be_echo)


@routine
def process_channel(engine: SampleEngine, buffers: Buffers, channel: int, start: int, end: int) -> None:
    signals, model, block = engine.signals, engine.model, len(engine.output)
    linear = engine.errors[block:]
    while start < end:
        first = signals.filled
        stop = min(end, start + block - first)
        take(signals, buffers, channel, start, stop)
        align(model, signals, first)
        cancel_samples(model.combination, signals.mic_block[0], model.aligned, linear, first, signals.filled)
        if engine.controller.spares_voice:
            copy(signals.mic_block[0], linear)
        if engine.suppress:
            voice = engine.suppressor.voice.probability
            write_out(buffers, channel, start, stop, engine.output[first:], engine.late_linear[first:], voice)
        else:
            write_out(buffers, channel, start, stop, linear[first:], linear[first:], 0.0)
        if signals.filled == block:
            _finish_block(engine)
        start = stop
    _write_report(engine)
