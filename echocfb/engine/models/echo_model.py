"""One model of the echo: a delay, a drift and a pair of Kalman filters behind them."""

from echocfb.alignment.aligned_reference import AlignedReference, advance, rewind
from echocfb.alignment.drift import Drift, follow_drift
from echocfb.alignment.interpolator import MIN_DELAY_SAMPLES, Interpolator
from echocfb.combination.kalman.pair import KalmanPair, adapt, emphasise, mix_echo, predict_echo, slow_filter
from echocfb.combination.kalman.prior import expect_peak_in, follow_levels
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.transform import to_spectrum
from echocfb.dsp.vectors import TINY_POWER, dot
from echocfb.engine.signals import Signals, held_mic

RECENT_BLOCKS = 12  # Two models are compared over this many blocks.
ERLE_SMOOTHING = BLOCK_S / 0.25


class EchoModel(State):
    reference: AlignedReference
    pair: KalmanPair
    drift: Drift
    next_delay_samples: float
    max_delay_samples: float
    peak_offset_samples: float  # Where the strongest arrival is, within the filters.
    mic_spectrum: Floats2
    recent_errors: Floats1  # Energies by block, a ring.
    blocks: int
    mic_energy: float
    error_energy: float

    def __init__(
        self,
        signals: Signals,
        pair: KalmanPair,
        interpolator: Interpolator,
        max_delay_samples: int,
        allocate: Allocate,
    ) -> None:
        block = len(pair.echo)
        partitions = len(pair.prior.decay)
        self.reference = AlignedReference(
            signals.reference, partitions, interpolator, pair.transform, allocate
        )
        self.pair = pair
        self.drift = Drift(block)
        self.next_delay_samples = self.reference.delay_samples = MIN_DELAY_SAMPLES
        self.max_delay_samples = max_delay_samples
        self.mic_spectrum = allocate(2, block)
        self.recent_errors = zeros(RECENT_BLOCKS)


@routine
def allowed_delay(model: EchoModel, delay_samples: float) -> float:
    """Nothing else guards the reads from the history, so this holds for NaN too."""
    return (
        min(delay_samples, model.max_delay_samples)
        if delay_samples > MIN_DELAY_SAMPLES
        else MIN_DELAY_SAMPLES
    )


@routine
def place_peak(model: EchoModel, offset_samples: float) -> None:
    model.peak_offset_samples = offset_samples
    expect_peak_in(model.pair.prior, int(offset_samples / len(model.pair.echo)))


@routine
def peak_delay(model: EchoModel) -> float:
    """To the strongest arrival, in samples."""
    return model.reference.delay_samples + model.peak_offset_samples


@routine
def recent_erle(model: EchoModel) -> float:
    """A power ratio."""
    return (model.mic_energy + TINY_POWER) / (model.error_energy + TINY_POWER)


@routine
def recent_error(model: EchoModel) -> float:
    """The energy left in the last RECENT_BLOCKS."""
    energy = 0.0
    for index in range(RECENT_BLOCKS):
        energy += model.recent_errors[index]
    return energy


@routine
def step(model: EchoModel, signals: Signals, age_blocks: int) -> None:
    """Estimate the echo in the block that ended `age_blocks` ago, and learn from it."""
    block = len(model.pair.echo)
    predict_block(model, age_blocks)
    learn_block(model, held_mic(signals, block + 1, age_blocks))


@routine
def predict_block(model: EchoModel, age_blocks: int) -> None:
    advance(model.reference, model.next_delay_samples, age_blocks)
    predict_echo(model.pair, model.reference.spectra, model.reference.newest)


@routine
def learn_block(model: EchoModel, mic: Floats1) -> float:
    """Mix the predictions and learn. `mic` starts one sample early. Returns the error's energy."""
    pair, reference = model.pair, model.reference
    block = len(pair.echo)
    emphasise(pair, mic)
    mix_echo(pair)
    errors = splat(0)
    for n in range(0, block, LANES):
        error = load(mic, n + 1) - load(pair.echo, n)
        errors += error * error
    mic_energy, error_energy = dot(mic[1:], mic[1:]), total(errors)
    model.blocks += 1
    model.recent_errors[model.blocks % RECENT_BLOCKS] = error_energy
    correction = model.drift.rate
    # A muted microphone says nothing about the room.
    if mic_energy > block * TINY_POWER:
        to_spectrum(pair.transform, pair.emphasised_mic, 1, model.mic_spectrum)
        follow_levels(pair.prior, model.mic_spectrum, reference.spectra, reference.newest)
        adapt(pair, reference.spectra, reference.newest)
        slow = slow_filter(pair)
        correction = follow_drift(model.drift, slow.estimate, slow.error, slow.error_weight)
        smoothing = ERLE_SMOOTHING * pair.prior.playing
        model.mic_energy += smoothing * (mic_energy - model.mic_energy)
        model.error_energy += smoothing * (error_energy - model.error_energy)
    model.next_delay_samples = allowed_delay(model, reference.delay_samples + correction * block)
    return error_energy


@routine
def go_back(model: EchoModel, delay_samples: float, blocks: int) -> None:
    """Set a new delay, ready to step through the last `blocks` blocks before the current one."""
    model.next_delay_samples = delay_samples
    rewind(model.reference, delay_samples, blocks + 1)


@routine
def measure_levels(model: EchoModel, signals: Signals, blocks: int) -> None:
    """After `go_back`: let the prior hear those blocks, with no filtering."""
    pair, reference = model.pair, model.reference
    block = len(pair.echo)
    for age in range(blocks, 0, -1):
        advance(reference, reference.delay_samples, age)
        emphasise(pair, held_mic(signals, block + 1, age))
        to_spectrum(pair.transform, pair.emphasised_mic, 1, model.mic_spectrum)
        follow_levels(pair.prior, model.mic_spectrum, reference.spectra, reference.newest)
