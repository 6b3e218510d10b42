"""What to expect of an echo path before it is known. It follows the signals: no level is assumed."""

from echocfb.combination.kalman.filter import MAX_POWER_GAIN, KalmanFilter
from echocfb.compiled import Floats1, Floats2, Floats4, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, maximum, power, splat, store, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.vectors import TINY_POWER, clip, copy

LEVEL_SMOOTHING = BLOCK_S / 2.0
LEVEL_RELEASE = BLOCK_S / 20.0  # Outlasts pauses, so that dither in them does not count as playback.
PLAYING_SHARE = 0.01  # Of that level.
BROADBAND_SHARE = 0.9
# The expected shape of the response around its strongest arrival, as power ratios.
DECAY_PER_BLOCK = 0.75
RISE_PER_BLOCK = 0.3
LATE_SHARE = 5e-4
HALL_SHARE, HALL_DECAY_PER_BLOCK = 0.12, 0.95  # The same for a hall's reverberation.
# Per block of playback, the coefficients leak toward zero. In a bin that the reference barely
# excites they would otherwise grow for minutes, until they spill into their neighbours.
LEAK = 3e-5
WEAK_LEAK = 6e-3
WEAK_SHARE = 1e-2  # Of the reference's mean power.
INITIAL_UNCERTAINTY = 0.4


class Prior(State):
    mic_power: Floats1  # By bin, while the reference plays.
    reference_power: Floats1
    block_power: Floats1  # The reference's, in the block whose echo is arriving.
    reference_level: float
    playing: float  # From 0 in a pause to 1.
    echo_gain: Floats1  # The path's power gain by bin, if all that the microphone hears were echo.
    decay: Floats1  # Each partition's expected share of it.
    kept: Floats1  # What the leak leaves, by bin.
    peak_partition: int
    is_hall: bool

    def __init__(self, partitions: int, bins: int, allocate: Allocate = zeros) -> None:
        self.mic_power, self.reference_power, self.block_power, self.echo_gain, self.kept = allocate(5, bins)
        self.decay = zeros(partitions) + 1 / partitions


@routine
def follow_levels(prior: Prior, mic_spectrum: Floats2, spectra: Floats4, newest: int) -> None:
    bins, slot = len(prior.echo_gain), (newest + prior.peak_partition) % spectra.shape[1]
    block_sum = splat(0)
    for k in range(0, bins, LANES):
        block_power = splat(TINY_POWER)
        for channel in range(len(spectra)):
            block_power += power(load_complex(spectra, (channel, slot, k)))
        store(prior.block_power, k, block_power)
        block_sum += block_power
    level = total(block_sum)
    rising = level > prior.reference_level
    prior.reference_level += (LEVEL_SMOOTHING if rising else LEVEL_RELEASE) * (level - prior.reference_level)
    prior.playing = level / (level + PLAYING_SHARE * prior.reference_level)
    smoothing = LEVEL_SMOOTHING * prior.playing
    mic_sum = reference_sum = splat(0)
    for k in range(0, bins, LANES):
        mic, reference = load(prior.mic_power, k), load(prior.reference_power, k)
        mic += (power(load_complex(mic_spectrum, k)) + TINY_POWER - mic) * smoothing
        reference += (load(prior.block_power, k) - reference) * smoothing
        store(prior.mic_power, k, mic)
        store(prior.reference_power, k, reference)
        mic_sum += mic
        reference_sum += reference
    # Where the reference is weak the ratio means little, and the broadband ratio takes over.
    mic_mean = total(mic_sum) * BROADBAND_SHARE / bins
    reference_mean = total(reference_sum) * BROADBAND_SHARE / bins + TINY_POWER
    weak_power = total(reference_sum) * WEAK_SHARE / bins + TINY_POWER
    for k in range(0, bins, LANES):
        gain = (load(prior.mic_power, k) + mic_mean) / (load(prior.reference_power, k) + reference_mean)
        store(prior.echo_gain, k, clip(gain, TINY_POWER, MAX_POWER_GAIN))
        weakness = weak_power / (load(prior.reference_power, k) + weak_power)
        store(prior.kept, k, 1 - (weakness * WEAK_LEAK + LEAK) * prior.playing)


@routine
def copy_levels(source: Prior, target: Prior) -> None:
    copy(source.mic_power, target.mic_power)
    copy(source.reference_power, target.reference_power)
    copy(source.echo_gain, target.echo_gain)
    target.reference_level = source.reference_level


@routine
def forget_levels(prior: Prior) -> None:
    for k in range(0, len(prior.echo_gain), LANES):
        store(prior.mic_power, k, splat(0))
        store(prior.reference_power, k, splat(0))


@routine
def expect_peak_in(prior: Prior, partition: int) -> None:
    prior.peak_partition = min(max(partition, 0), len(prior.decay) - 1)
    for p in range(len(prior.decay)):
        distance = float(p - prior.peak_partition)
        share = DECAY_PER_BLOCK**distance if distance >= 0 else RISE_PER_BLOCK**-distance
        if prior.is_hall and distance > 0:
            share = max(share, HALL_SHARE * HALL_DECAY_PER_BLOCK**distance)
        prior.decay[p] = share + LATE_SHARE


@routine
def expect_reverberation(prior: Prior) -> None:
    prior.peak_partition = 0
    for p in range(len(prior.decay)):
        prior.decay[p] = HALL_SHARE * HALL_DECAY_PER_BLOCK ** float(p)


@routine
def scale_gain(prior: Prior, share: float) -> None:
    for k in range(0, len(prior.echo_gain), LANES):
        store(prior.mic_power, k, load(prior.mic_power, k) * share + TINY_POWER)
        store(prior.echo_gain, k, load(prior.echo_gain, k) * share + TINY_POWER)


@routine
def modelled_share(kalman: KalmanFilter, prior: Prior, first_partition: int) -> float:
    """How much of the microphone's power a filter explains from that partition on."""
    channels, partitions, bins = kalman.uncertainty.shape
    echo = mic = splat(TINY_POWER)
    for k in range(0, bins, LANES):
        gain = splat(0)
        for channel in range(channels):
            for p in range(first_partition, partitions):
                gain += power(load_complex(kalman.coefficients, (channel, p, k)))
        echo += gain * load(prior.reference_power, k)
        mic += load(prior.mic_power, k)
    # The reference's spectra are of two blocks, and the microphone's of one.
    return total(echo) / (2 * channels * total(mic))


@routine
def inflate_covariance(kalman: KalmanFilter, prior: Prior, share: float, first_partition: int) -> None:
    """From that partition on, make a filter at least `share` as uncertain as one that knows nothing."""
    channels, partitions, bins = kalman.uncertainty.shape
    for channel in range(channels):
        for p in range(first_partition, partitions):
            for k in range(0, bins, LANES):
                least = load(prior.echo_gain, k) * (prior.decay[p] * INITIAL_UNCERTAINTY * share)
                store(
                    kalman.uncertainty,
                    (channel, p, k),
                    maximum(load(kalman.uncertainty, (channel, p, k)), least),
                )
