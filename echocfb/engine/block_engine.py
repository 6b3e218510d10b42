"""The default engine: Kalman components, a block at a time."""

from echocfb.alignment.correlation import SPARE_MS
from echocfb.combination.kalman_pair import KalmanPair
from echocfb.compiled import Floats1, State, kernel, routine, zeros
from echocfb.compiled.jit import release_gil, take_gil
from echocfb.dsp.framing import Framing
from echocfb.dsp.high_pass import HighPass, high_pass
from echocfb.dsp.history import recent
from echocfb.dsp.vectors import copy
from echocfb.engine.buffers import LONG_CALL_FRAMES, Buffers, write_out
from echocfb.engine.echo_model import EchoModel, recent_erle, step
from echocfb.engine.inputs import Inputs, close_block, take
from echocfb.engine.meters import Meters, meter_inputs, meter_outputs
from echocfb.engine.realignment import REPLAY_BLOCKS, Hypotheses, realign
from echocfb.engine.subtraction import Subtraction, subtract
from echocfb.limits import MAX_DELAY_MS
from echocfb.settings import Settings

MIN_PARTITIONS = 3  # The filters start before the strongest arrival, and must reach past it.
# With no peak in the correlation, as with a steady tone, filters that do this well are believed anyway.
CONVINCING_ERLE = 4.0


class BlockEngine(State):
    inputs: Inputs
    mic_high_pass: HighPass
    reference_high_pass: HighPass
    hypotheses: Hypotheses
    subtraction: Subtraction
    suppress: bool
    meters: Meters
    output: Floats1

    def __init__(self, settings: Settings) -> None:
        framing, channels, delay_ms = (
            Framing(settings.sample_rate),
            settings.reference_channels,
            settings.delay_ms,
        )
        block, partitions = framing.block_samples, max(framing.blocks(settings.tail_ms), MIN_PARTITIONS)
        max_delay_blocks = framing.blocks(MAX_DELAY_MS + SPARE_MS)
        replay_blocks = REPLAY_BLOCKS + 4
        lookahead = framing.lookahead_samples
        self.inputs = Inputs(
            framing, channels, lookahead, replay_blocks, max_delay_blocks + partitions + replay_blocks
        )
        self.mic_high_pass = HighPass(framing.sample_rate, 1)
        self.reference_high_pass = HighPass(framing.sample_rate, channels)
        self.hypotheses = Hypotheses(
            [
                EchoModel(self.inputs, _make_pair(settings, partitions), max_delay_blocks * block)
                for _ in range(2)
            ],
            None if delay_ms is None else framing.samples(delay_ms) + lookahead,
        )
        self.subtraction = Subtraction(block)
        self.suppress = settings.suppress
        self.meters = Meters()
        self.output = zeros(block)

    @property
    def latency_samples(self) -> int:
        return len(self.output) + self.inputs.lookahead_samples

    @property
    def model(self) -> EchoModel:
        return self.hypotheses.models[self.hypotheses.running]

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
def _process_block(engine: BlockEngine) -> None:
    inputs, hypotheses, block = engine.inputs, engine.hypotheses, len(engine.output)
    meter_inputs(engine.meters, inputs.mic_block[0], inputs.reference_block)
    high_pass(engine.mic_high_pass, inputs.mic_block)
    high_pass(engine.reference_high_pass, inputs.reference_block)
    if close_block(inputs):
        realign(hypotheses, inputs)
    model = hypotheses.models[hypotheses.running]
    step(model, inputs, 0)
    mic = recent(inputs.mic, 0, block, inputs.lookahead_samples)
    subtract(
        engine.subtraction, mic, model.pair.echo, hypotheses.found or recent_erle(model) > CONVINCING_ERLE
    )
    linear = engine.subtraction.errors[block:]
    copy(linear, engine.output)
    meter_outputs(engine.meters, model.pair.prior.playing, mic, linear, engine.output)


@kernel
def process_blocks(
    engine: BlockEngine,
    buffers: Buffers,
    channel: int,
    frames: int,
    mic_is_int16: bool,
    reference_is_int16: bool,
) -> None:
    """Cancel the echo in the first `frames` frames of one microphone channel."""
    thread = release_gil() if frames >= LONG_CALL_FRAMES else 0
    inputs, block, start = engine.inputs, len(engine.output), 0
    while start < frames:
        stop = min(frames, start + block - inputs.filled)
        write_out(engine.output[inputs.filled :], mic_is_int16, buffers.output[channel, start:stop])
        take(
            inputs,
            buffers.mic[channel, start:stop],
            mic_is_int16,
            buffers.reference,
            reference_is_int16,
            start,
        )
        if inputs.filled == block:
            _process_block(engine)
        start = stop
    if thread:
        take_gil(thread)
