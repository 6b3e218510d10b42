"""The engine for `lms` and `nlms` components, which answer at every sample."""

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.alignment.delay_finder import was_chance
from echocfb.combination.per_sample.transversal import (
    TransversalCombination,
    cancel_samples,
    make_transversal,
    realign,
)
from echocfb.compiled import Floats1, Floats2, State, precompiled, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import recent
from echocfb.dsp.vectors import TINY_POWER, copy
from echocfb.engine.buffers import Buffers, channel_at, write_out
from echocfb.engine.inputs import Inputs, close_block, take
from echocfb.engine.leak import may_be_leak, must_spare_voice
from echocfb.engine.meters import Meters, meter_inputs, meter_outputs
from echocfb.engine.reference_analysis import SharedAnalyses
from echocfb.engine.search_briefing import brief
from echocfb.settings import Settings
from echocfb.suppression.suppressor import Suppressor, suppress

LEAD_MS = 8  # The filters start this long before the strongest arrival, if the tail allows.
CONFIRMATIONS_TO_LOCK = 3
CONFIRMATIONS_TO_MOVE = 12


class SampleEngine(State):
    inputs: Inputs
    combination: TransversalCombination
    aligned: Floats2  # The delayed reference of the block being filled.
    past: Floats2  # Scratch for refilling the filters' delay line.
    errors: Floats1  # The last block of the linear output, then the one being filled.
    bulk_delay_samples: int
    lead_samples: int
    delay_is_fixed: bool
    found: bool
    delay_samples: float  # To the strongest arrival.
    suppress: bool
    spares_voice: bool
    suppressor: Suppressor  # Built only if it is on.
    meters: Meters
    output: Floats1

    def __init__(self, settings: Settings, shared: SharedAnalyses) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        block, taps = framing.block_samples, framing.samples(settings.first_tail_ms)
        tail_blocks = framing.blocks(settings.first_tail_ms)
        self.suppress = settings.suppress
        if self.suppress:
            self.suppressor = Suppressor(framing, settings.strength, settings.denoise, most_extra_echoes=0)
        self.inputs = Inputs(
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
        self.lead_samples = min(framing.samples(LEAD_MS), taps // 4)
        self.delay_is_fixed = settings.delay_ms is not None
        self.meters = Meters()
        self.output = zeros(block)

    @property
    def latency_samples(self) -> int:
        return self.suppress * (len(self.output) + self.inputs.window.overlap_samples)

    @property
    def drift_rate(self) -> float:
        """These filters follow drift by adapting."""
        return 0.0

    @property
    def misses_arrival(self) -> bool:
        """This engine does not look for a second one."""
        return False

    @property
    def mixing_weight(self) -> float:
        return self.combination.mixing_weight


@routine
def _align(engine: SampleEngine, first: int, last: int) -> None:
    inputs, delay = engine.inputs, engine.bulk_delay_samples
    earlier_samples = min(delay, len(engine.output))
    for channel in range(len(engine.aligned)):
        earlier = recent(inputs.reference, channel, earlier_samples, delay - earlier_samples)
        for n in range(first, last):
            engine.aligned[channel, n] = (
                earlier[n] if n < delay else inputs.reference_block[channel, n - delay]
            )


@routine
def _follow_peak(engine: SampleEngine) -> None:
    """Slide the filters when the strongest arrival is no longer near their start."""
    finder, lead, taps = engine.inputs.finder, engine.lead_samples, engine.past.shape[1]
    needed = CONFIRMATIONS_TO_MOVE if engine.found else CONFIRMATIONS_TO_LOCK
    if finder.confirmations < needed or finder.delay_samples < -1:
        return
    if may_be_leak(engine.inputs.leak, finder, False):
        return
    engine.found, engine.delay_samples = True, finder.delay_samples
    peak = round(finder.delay_samples)
    shift = max(peak - lead, 0) - engine.bulk_delay_samples
    if engine.delay_is_fixed or -lead // 2 <= shift <= max(taps // 4, lead):
        return
    engine.bulk_delay_samples += shift
    for channel in range(len(engine.past)):
        samples = recent(engine.inputs.reference, channel, taps, engine.bulk_delay_samples)
        for n in range(taps):
            engine.past[channel, n] = samples[n]
    realign(engine.combination, shift, engine.past)


@routine
def _finish_block(engine: SampleEngine) -> None:
    inputs, block = engine.inputs, len(engine.output)
    meter_inputs(engine.meters, inputs.mic_block[0], inputs.reference_block)
    if close_block(inputs):
        _follow_peak(engine)
    elif was_chance(inputs.finder):
        engine.found = False
    if inputs.leak.is_new and engine.delay_samples < inputs.leak.mic_first_samples:
        engine.found = False
    linear, reference = engine.errors[block:], inputs.finder.correlation.reference
    if engine.suppress:
        erle = engine.meters.mic_energy / (engine.meters.linear_energy + TINY_POWER)
        spares_voice = must_spare_voice(inputs.leak, inputs.finder, engine.found, engine.delay_samples, erle)
        engine.spares_voice, briefing = spares_voice, engine.suppressor.briefing
        brief(briefing, inputs.finder, engine.meters, engine.found, engine.delay_samples, spares_voice)
        briefing.mixing_weight, briefing.subtracted_share = engine.combination.mixing_weight, 1.0
        suppress(engine.suppressor, inputs.mic_block[0], linear, engine.output)
    else:
        copy(linear, engine.output)
    age = (reference.newest + int(engine.delay_samples / block)) % len(reference.activity)
    meter_outputs(engine.meters, reference.activity[age], inputs.mic_block[0], linear, engine.output)
    copy(linear, engine.errors[:block])


@routine
def _process_channel(engine: SampleEngine, buffers: Buffers, channel: int) -> None:
    inputs, block, start = engine.inputs, len(engine.output), 0
    linear = engine.errors[block:]
    while start < buffers.frames:
        first = inputs.filled
        stop = min(buffers.frames, start + block - first)
        take(inputs, buffers, channel, start, stop)
        _align(engine, first, inputs.filled)
        cancel_samples(engine.combination, inputs.mic_block[0], engine.aligned, linear, first, inputs.filled)
        write_out(buffers, channel, start, stop, (engine.output if engine.suppress else linear)[first:])
        if inputs.filled == block:
            _finish_block(engine)
        start = stop


class SampleEngines(State):
    buffers: Buffers
    engines: list[SampleEngine]  # One for each microphone channel.


@precompiled
def process_samples(stream: SampleEngines) -> None:
    """Cancel the echo in the buffers."""
    for turn in range(len(stream.engines)):
        channel = channel_at(stream.buffers, turn)
        _process_channel(stream.engines[channel], stream.buffers, channel)
