"""The engine for `lms` and `nlms` components, which answer at every sample."""

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.alignment.delay_estimator import start_afresh
from echocfb.combination.per_sample.transversal import (
    TransversalCombination,
    cancel_samples,
    make_transversal,
    realign,
)
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import recent
from echocfb.dsp.vectors import copy
from echocfb.engine.buffers import Buffers, write_out
from echocfb.engine.control.delay import drop_chance_peak, take_known_step
from echocfb.engine.control.per_sample import accepts_peak, drop_crosstalk_peak
from echocfb.engine.control.reference import judge_reference
from echocfb.engine.control.sparing import decide_to_spare
from echocfb.engine.control.states import (
    Controller,
)
from echocfb.engine.control.status import status_of
from echocfb.engine.echo_state import describe_search
from echocfb.engine.observers.meters import meter_inputs, meter_outputs
from echocfb.engine.observers.observers import Observers, look_for_echo
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.engine.reference_gate import ReferenceGate, pass_reference
from echocfb.engine.report import Report, report_echo
from echocfb.engine.signals import Signals, close_block, take
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor, suppress

LEAD_MS = 8  # The filters start this long before the strongest arrival, if the tail allows.


class SampleEngine(State):
    signals: Signals
    observers: Observers
    controller: Controller
    gate: ReferenceGate
    combination: TransversalCombination
    aligned: Floats2  # The delayed reference of the block being filled.
    past: Floats2  # Scratch for refilling the filters' delay line.
    errors: Floats1  # The last block of the linear output, then the one being filled.
    bulk_delay_samples: int
    lead_samples: int
    max_delay_samples: int
    delay_samples: float  # To the strongest arrival.
    suppress: bool
    suppressor: Suppressor  # Built only if it is on.
    report: Report
    output: Floats1
    late_linear: Floats1  # The linear output, as late as the suppressed one.

    def __init__(self, settings: Settings, shared: SharedAnalyses) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        block, taps = framing.block_samples, framing.samples(settings.first_tail_ms)
        tail_blocks = framing.blocks(settings.first_tail_ms)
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
        self.combination = make_transversal(
            components=settings.components,
            taps=taps,
            reference_channels=channels,
            sample_rate=settings.sample_rate,
            topology=settings.topology,
            supervisor=settings.supervisor,
            steps=settings.steps,
            cycle_samples=settings.cycle_samples,
        )
        self.aligned, self.past, self.errors = zeros(channels, block), zeros(channels, taps), zeros(2 * block)
        self.bulk_delay_samples = framing.samples(settings.delay_ms or 0)
        self.max_delay_samples = framing.samples(SEARCHED_MS)
        self.lead_samples = min(framing.samples(LEAD_MS), taps // 4)
        self.observers, self.gate = Observers(framing, self.signals), ReferenceGate(framing)
        self.controller = Controller(
            self.observers.delay.mic_first_samples, delay_is_fixed=settings.delay_ms is not None
        )
        self.report = Report(
            sample_rate=settings.sample_rate,
            mixing_weight=self.combination.mixing_weight,
            has_voice_probability=self.suppress,
        )
        self.output, self.late_linear = zeros(block), zeros(block)

    @property
    def latency_samples(self) -> int:
        return self.suppress * (len(self.output) + self.signals.window.overlap_samples)


@routine
def _align(engine: SampleEngine, first: int, last: int) -> None:
    signals, delay = engine.signals, engine.bulk_delay_samples
    earlier_samples = min(delay, len(engine.output))
    for channel in range(len(engine.aligned)):
        earlier = recent(signals.reference, channel, earlier_samples, delay - earlier_samples)
        for n in range(first, last):
            engine.aligned[channel, n] = (
                earlier[n] if n < delay else signals.reference_block[channel, n - delay]
            )


@routine
def _follow_peak(engine: SampleEngine) -> None:
    """Slide the filters when the strongest arrival is no longer near their start."""
    lead, taps = engine.lead_samples, engine.past.shape[1]
    if not accepts_peak(engine.controller, engine.observers):
        return
    engine.delay_samples = engine.observers.delay.delay_samples
    shift = max(round(engine.delay_samples) - lead, 0) - engine.bulk_delay_samples
    if engine.controller.delay_is_fixed or -lead // 2 <= shift <= max(taps // 4, lead):
        return
    _slide(engine, shift)


@routine
def _follow_known_step(engine: SampleEngine) -> None:
    samples = round(take_known_step(engine.controller, engine.observers))
    engine.delay_samples += samples
    engine.bulk_delay_samples += samples
    _slide(
        engine, min(max(engine.bulk_delay_samples, 0), engine.max_delay_samples) - engine.bulk_delay_samples
    )


@routine
def _slide(engine: SampleEngine, shift: int) -> None:
    taps = engine.past.shape[1]
    engine.bulk_delay_samples += shift
    for channel in range(len(engine.past)):
        samples = recent(engine.signals.reference, channel, taps, engine.bulk_delay_samples)
        for n in range(taps):
            engine.past[channel, n] = samples[n]
    realign(engine.combination, shift, engine.past)


@routine
def _finish_block(engine: SampleEngine) -> None:
    signals, controller, observers = engine.signals, engine.controller, engine.observers
    meters, block = observers.meters, len(engine.output)
    meter_inputs(meters, signals.mic_block[0], signals.reference_block)
    close_block(signals)
    judge_reference(controller, observers, signals)
    pass_reference(engine.gate, signals, observers.crosstalk, controller)
    if controller.known_step_samples:
        _follow_known_step(engine)
    if controller.expects_step:
        start_afresh(observers.delay, True)
    controller.expects_step = False
    if look_for_echo(observers, signals):
        _follow_peak(engine)
    else:
        drop_chance_peak(controller, observers, False)
    drop_crosstalk_peak(controller, engine.delay_samples)
    linear, reference = engine.errors[block:], observers.delay.correlation.reference
    decide_to_spare(controller, observers, engine.delay_samples, 1.0)
    if engine.suppress:
        echo_state = engine.suppressor.echo_state
        describe_search(echo_state, controller, observers, engine.delay_samples)
        echo_state.mixing_weight, echo_state.subtracted_share = engine.combination.mixing_weight, 1.0
        suppress(engine.suppressor, signals.mic_block[0], linear, engine.output)
        copy(engine.errors[block - signals.window.overlap_samples :], engine.late_linear)
    else:
        copy(linear, engine.output)
    age = (reference.newest + int(engine.delay_samples / block)) % len(reference.activity)
    meter_outputs(meters, reference.activity[age], signals.mic_block[0], linear, engine.output)
    copy(linear, engine.errors[:block])


@routine
def _write_report(engine: SampleEngine) -> None:
    """These filters follow drift by adapting, and no second arrival is looked for."""
    report = engine.report
    report_echo(report, engine.controller, engine.observers, engine.delay_samples)
    report.mixing_weight = engine.combination.mixing_weight
    report.voice_probability = engine.suppressor.voice.probability if engine.suppress else 0.0
    may_be_echo = not engine.suppress or engine.suppressor.gate.echo_free < 1
    report.status = status_of(engine.controller, engine.observers, False, may_be_echo)


@routine
def process_channel(engine: SampleEngine, buffers: Buffers, channel: int, start: int, end: int) -> None:
    signals, block = engine.signals, len(engine.output)
    linear = engine.errors[block:]
    while start < end:
        first = signals.filled
        stop = min(end, start + block - first)
        take(signals, buffers, channel, start, stop)
        _align(engine, first, signals.filled)
        cancel_samples(
            engine.combination, signals.mic_block[0], engine.aligned, linear, first, signals.filled
        )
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
