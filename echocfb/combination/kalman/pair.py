"""The default combination: a fast and a slow Kalman filter under the paper's supervisor."""

import math
import sys

import numpy as np

from echocfb.combination.checks import check_count, check_steps
from echocfb.combination.kalman.block_mixing import mix_block
from echocfb.combination.kalman.filter import (
    Counts,
    KalmanFilter,
    add_distance,
    blend,
    constrain,
    observe,
    predict,
    update,
)
from echocfb.combination.kalman.prior import Prior
from echocfb.combination.rules import Supervisor
from echocfb.combination.supervisor import SupervisorState, make_supervisor
from echocfb.combination.topology import (
    FEEDBACK,
    HANDOVER,
    LEAKAGE,
    LEAKAGE_SHARE,
    TRANSFER_WEIGHT,
    topology_code,
)
from echocfb.compiled import Floats1, Floats4, State, aligned, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import Framing
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.transform import Transform
from echocfb.dsp.vectors import TINY_POWER
from echocfb.errors import EchoCfbError

DEFAULT_PROCESS_NOISES = (3e-2, 1e-4)  # Per block: fast, slow.
DEFAULT_CYCLE_BLOCKS = 24
# Per block, so that the supervisor has the same time constants at every rate.
SUPERVISOR_STEP = 12.0
SUPERVISOR_SMOOTHING = 3.0
# Pre-emphasis is a first-order high-pass with this corner.
EMPHASIS_HZ = 600.0
# Air and walls soak up what is above 8 kHz quickly, so only the start of the tail models it.
LOW_BAND_BINS = 128
FULL_BAND_MIN_PARTITIONS = 10
FULL_BAND_SHARE = 0.25
STRONG_PARTITIONS = 4
# In double talk the fast filter chases the local voice, and may win for a moment. So the slow one
# takes the combined coefficients whole only if the fast one has lately left this much less error.
CONVINCING_ADVANTAGE = 0.12
ADVANTAGE_SMOOTHING = 0.5  # Per cycle.
LEAST_TRUST = 0.02
# With the coefficients comes some of the fast filter's uncertainty: the room is evidently changing.
UNCERTAINTY_FEEDBACK = 0.4
# At this advantage it has changed beyond doubt. The filters take their own error for noise then, and learn
# slowly. So the fast one is made uncertain where it has moved away from the slow one, by this multiple of the
# squared distance. Making it uncertain everywhere would gain more, but cost words in double talk.
CHANGE_ADVANTAGE, DISTANCE_UNCERTAINTY = 0.42, 60.0


def modelled_bins(partitions: int, block_samples: int) -> Counts:
    bins = np.full(partitions, block_samples)
    bins[max(FULL_BAND_MIN_PARTITIONS, int(FULL_BAND_SHARE * partitions)) :] = min(
        block_samples, LOW_BAND_BINS
    )
    return aligned(bins, np.int64)


def emphasis_at(sample_rate: int) -> float:
    return math.exp(-2 * math.pi * EMPHASIS_HZ / sample_rate)


class KalmanPair(State):
    filters: list[KalmanFilter]  # Fast, then slow. A lone filter is both.
    prior: Prior
    supervisor: SupervisorState
    transform: Transform
    low_band_transform: Transform
    topology: int
    cycle_blocks: int
    blocks: int
    emphasis: float
    emphasised_mic: Floats1
    mixed: Floats1
    de_emphasis: Recursion
    echo: Floats1  # The combined estimate.
    mean_weight: float  # Over the last block.
    # Each filter's error energy in this cycle, and how much less the fast one has left lately.
    fast_energy: float
    slow_energy: float
    advantage: float

    def __init__(
        self,
        *,
        framing: Framing,
        channels: int,
        partitions: int,
        steps: object,
        supervisor: object,
        topology: str,
        cycle_samples: int | None,
        allocate: Allocate = zeros,
        like: "KalmanPair | None" = None,
    ) -> None:
        block = framing.block_samples
        process_noises = DEFAULT_PROCESS_NOISES if steps is None else check_steps(steps)
        if len(process_noises) > 2 or process_noises[0] >= 1:
            raise EchoCfbError(f"kalman steps are one or two process noises below 1, not {process_noises}")
        bins = like.filters[0].bins if like else modelled_bins(partitions, block)
        self.filters = [KalmanFilter(noise, channels, bins, allocate) for noise in process_noises]
        self.prior = Prior(partitions, block, allocate)
        tuned = Supervisor(
            SUPERVISOR_STEP / block, normalized=True, beta=SUPERVISOR_SMOOTHING / block, epsilon=TINY_POWER
        )
        self.supervisor = make_supervisor(supervisor, tuned)
        # Pairs that run in turn can share these.
        self.transform = like.transform if like else Transform(block)
        self.low_band_transform = like.low_band_transform if like else self.transform
        if bins[-1] < block and not like:
            self.low_band_transform = Transform(int(bins[-1]))
        self.topology = topology_code(topology)
        self.cycle_blocks = DEFAULT_CYCLE_BLOCKS
        if cycle_samples is not None:
            self.cycle_blocks = min(-(-check_count("cycle_samples", cycle_samples) // block), sys.maxsize)
        self.emphasis = emphasis_at(framing.sample_rate)
        self.de_emphasis = Recursion([1.0], [1.0, -self.emphasis])
        self.emphasised_mic, self.mixed, self.echo = allocate(3, block)
        self.mean_weight = self.supervisor.weight


@routine
def slow_filter(pair: KalmanPair) -> KalmanFilter:
    return pair.filters[len(pair.filters) - 1]


@routine
def emphasise(pair: KalmanPair, mic: Floats1) -> None:
    """The filters work on pre-emphasised signals, which are whiter. `mic` starts one sample early."""
    for n in range(0, len(pair.echo), LANES):
        store(pair.emphasised_mic, n, load(mic, n + 1) - load(mic, n) * pair.emphasis)


@routine
def estimate_echo(pair: KalmanPair, spectra: Floats4, newest: int) -> None:
    predict_echo(pair, spectra, newest)
    mix_echo(pair)


@routine
def predict_echo(pair: KalmanPair, spectra: Floats4, newest: int) -> None:
    for index in range(len(pair.filters)):
        predict(pair.filters[index], pair.transform, spectra, newest)


@routine
def mix_echo(pair: KalmanPair) -> None:
    """Compare both predictions with the emphasised block, mix them, and de-emphasise into `pair.echo`."""
    for index in range(len(pair.filters)):
        observe(pair.filters[index], pair.transform, pair.emphasised_mic)
    pair.mean_weight = mix_block(
        pair.supervisor, pair.emphasised_mic, pair.filters[0].output, slow_filter(pair).output, pair.mixed
    )
    run_recursion(pair.de_emphasis, pair.mixed, pair.echo)


@routine
def adapt(pair: KalmanPair, spectra: Floats4, newest: int) -> None:
    """Update both filters from the block just estimated, then apply the topology."""
    pair.blocks += 1
    prior, partitions = pair.prior, len(pair.prior.decay)
    # Constraining every partition in every block would cost more than all the rest. They take
    # turns, and the strong ones, which change most, take more.
    turn = pair.blocks // 2
    strong = min(max(prior.peak_partition - 1, 0) + turn % STRONG_PARTITIONS, partitions - 1)
    for index in range(len(pair.filters)):
        kalman = pair.filters[index]
        update(kalman, spectra, newest, prior.echo_gain, prior.decay, prior.kept)
        partition = strong if (pair.blocks + index) % 2 else turn % partitions
        full_band = kalman.bins[partition] == len(pair.echo)
        constrain(kalman, pair.transform if full_band else pair.low_band_transform, partition)
    fast, slow = pair.filters[0], slow_filter(pair)
    pair.fast_energy += fast.error_energy
    pair.slow_energy += slow.error_energy
    cycle_ends, fast_leads = pair.blocks % pair.cycle_blocks == 0, pair.mean_weight >= TRANSFER_WEIGHT
    if pair.topology == FEEDBACK and cycle_ends:
        _feed_back(pair)
    elif fast_leads and (pair.topology == LEAKAGE or (pair.topology == HANDOVER and cycle_ends)):
        blend(slow, fast, LEAKAGE_SHARE if pair.topology == LEAKAGE else 1.0, 0.0)


@routine
def _feed_back(pair: KalmanPair) -> None:
    """w_fast = w_slow = weight * w_fast + (1 - weight) * w_slow, with the slow filter guarded."""
    fast, slow = pair.filters[0], slow_filter(pair)
    advantage = max(1 - pair.fast_energy / (pair.slow_energy + TINY_POWER), 0.0)
    pair.advantage += ADVANTAGE_SMOOTHING * (advantage + TINY_POWER - pair.advantage)
    pair.fast_energy = pair.slow_energy = 0.0
    trust = min(max(pair.advantage / CONVINCING_ADVANTAGE, LEAST_TRUST), 1.0)
    change = (pair.advantage - CONVINCING_ADVANTAGE) / (CHANGE_ADVANTAGE - CONVINCING_ADVANTAGE)
    if change > 0:
        add_distance(fast, slow, DISTANCE_UNCERTAINTY * min(change, 1.0) * pair.mean_weight)
    blend(fast, slow, 1 - pair.mean_weight, 0.0)
    blend(slow, fast, trust, UNCERTAINTY_FEEDBACK * trust * pair.mean_weight)
