"""The default combination: a fast and a slow Kalman filter under the paper's supervisor."""

import math
import sys

import numpy as np

from echocfb.combination.kalman import KalmanFilter, constrain, observe, predict, update
from echocfb.combination.kalman_prior import Prior
from echocfb.combination.rules import Supervisor
from echocfb.combination.supervisor import SupervisorState, make_supervisor, supervise
from echocfb.combination.topology import (
    FEEDBACK,
    HANDOVER,
    LEAKAGE,
    LEAKAGE_SHARE,
    TRANSFER_WEIGHT,
    topology_code,
)
from echocfb.compiled import Floats1, Floats4, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, store, store_complex
from echocfb.dsp.framing import Framing
from echocfb.dsp.transform import Transform
from echocfb.dsp.vectors import TINY_AMPLITUDE, TINY_POWER
from echocfb.errors import EchoCfbError
from echocfb.theory.checks import check_count, check_steps

DEFAULT_PROCESS_NOISES = (2e-2, 3e-4)  # Per block: fast, slow.
DEFAULT_CYCLE_BLOCKS = 16
# Air and walls soak up what is above 8 kHz quickly, so only the start of the tail models it.
LOW_BAND_BINS = 128
FULL_BAND_MIN_PARTITIONS = 8
FULL_BAND_SHARE = 0.25
UNCERTAINTY_FEEDBACK = 0.0
FAST_KEEPS = 0.0
RAW = 1.0
SUPERVISOR_STEP = 0.3
SUPERVISOR_BETA = 0.01
# Pre-emphasis is a first-order high-pass with this corner.
EMPHASIS_HZ = 200.0
EXTRA_CONSTRAINTS = 1.0


class KalmanPair(State):
    filters: list[KalmanFilter]  # Fast, then slow. A lone filter is both.
    prior: Prior
    supervisor: SupervisorState
    transform: Transform
    topology: int
    cycle_blocks: int
    blocks: int
    emphasis: float
    emphasised_mic: Floats1
    fast_echo: float  # The last de-emphasised output of each filter.
    slow_echo: float
    echo: Floats1  # The combined estimate.
    mean_weight: float  # Over the last block.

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
    ) -> None:
        block = framing.block_samples
        process_noises = DEFAULT_PROCESS_NOISES if steps is None else check_steps(steps)
        if len(process_noises) > 2 or process_noises[0] >= 1:
            raise EchoCfbError(f"kalman steps are one or two process noises below 1, not {process_noises}")
        bins = np.full(partitions, block)
        bins[max(FULL_BAND_MIN_PARTITIONS, int(FULL_BAND_SHARE * partitions)) :] = min(block, LOW_BAND_BINS)
        self.filters = [KalmanFilter(noise, channels, bins) for noise in process_noises]
        self.prior = Prior(partitions, block)
        scale = LOW_BAND_BINS / block  # The same time constants at every rate.
        self.supervisor = make_supervisor(
            supervisor,
            Supervisor(
                SUPERVISOR_STEP * scale, normalized=True, beta=SUPERVISOR_BETA * scale, epsilon=TINY_POWER
            ),
        )
        self.transform = Transform(block)
        self.topology = topology_code(topology)
        self.cycle_blocks = DEFAULT_CYCLE_BLOCKS
        if cycle_samples is not None:
            self.cycle_blocks = min(-(-check_count("cycle_samples", cycle_samples) // block), sys.maxsize)
        self.emphasis = math.exp(-2 * math.pi * EMPHASIS_HZ / framing.sample_rate)
        self.emphasised_mic = zeros(block)
        self.echo = zeros(block)
        self.mean_weight = self.supervisor.weight


@routine
def slow_filter(pair: KalmanPair) -> KalmanFilter:
    return pair.filters[len(pair.filters) - 1]


@routine
def estimate_echo(pair: KalmanPair, mic: Floats1, spectra: Floats4, newest: int) -> None:
    """Run both filters over a block, and mix their outputs sample by sample into `pair.echo`.

    `mic` has one earlier sample before the block. The filters work on pre-emphasised signals, which
    are whiter, and their outputs are de-emphasised before the mix.
    """
    emphasis, emphasised = pair.emphasis, pair.emphasised_mic
    for n in range(0, len(emphasised), LANES):
        store(emphasised, n, load(mic, n + 1) - load(mic, n) * emphasis)
    for index in range(len(pair.filters)):
        predict(pair.filters[index], pair.transform, spectra, newest)
        observe(pair.filters[index], pair.transform, emphasised)
    fast_output, slow_output, supervisor = pair.filters[0].output, slow_filter(pair).output, pair.supervisor
    fast, slow, weight_sum = pair.fast_echo, pair.slow_echo, 0.0
    for n in range(len(emphasised)):
        fast, slow = fast_output[n] + emphasis * fast, slow_output[n] + emphasis * slow
        echo = slow + supervisor.weight * (fast - slow)
        pair.echo[n] = echo
        weight_sum += supervisor.weight
        if RAW > 0.5:
            supervise(supervisor, mic[n + 1] - echo, fast - slow)
        else:
            d = fast_output[n] - slow_output[n]
            supervise(supervisor, emphasised[n] - slow_output[n] - supervisor.weight * d, d)
    audible = abs(fast) + abs(slow) > TINY_AMPLITUDE
    pair.fast_echo, pair.slow_echo = fast * audible, slow * audible
    pair.mean_weight = weight_sum / len(emphasised)


@routine
def adapt(pair: KalmanPair, spectra: Floats4, newest: int) -> None:
    """Update both filters from the block just estimated, then apply the topology."""
    pair.blocks += 1
    partitions = len(pair.prior.decay)
    for index in range(len(pair.filters)):
        kalman = pair.filters[index]
        update(kalman, spectra, newest, pair.prior.echo_gain, pair.prior.decay)
        # Constraining every partition in every block would cost more than all the rest.
        constrain(kalman, pair.transform, pair.blocks % partitions)
        for extra in range(int(EXTRA_CONSTRAINTS)):
            constrain(
                kalman,
                pair.transform,
                min(partitions - 1, max(0, pair.prior.peak_partition - 1) + (pair.blocks + extra) % 4),
            )
    fast, slow, weight = pair.filters[0], slow_filter(pair), pair.mean_weight
    cycle_ends = pair.blocks % pair.cycle_blocks == 0
    if pair.topology == FEEDBACK and cycle_ends:
        blend(slow, fast, weight, UNCERTAINTY_FEEDBACK * weight)
        blend(fast, slow, 1.0 - FAST_KEEPS, 0.0)
    elif pair.topology == HANDOVER and cycle_ends and weight >= TRANSFER_WEIGHT:
        blend(slow, fast, 1.0, 0.0)
    elif pair.topology == LEAKAGE and weight >= TRANSFER_WEIGHT:
        blend(slow, fast, LEAKAGE_SHARE, 0.0)


@routine
def blend(target: KalmanFilter, source: KalmanFilter, share: float, uncertainty_share: float) -> None:
    """Move a filter's coefficients, and their uncertainty, part of the way to another's."""
    channels, partitions, _ = target.uncertainty.shape
    for channel in range(channels):
        for p in range(partitions):
            for k in range(0, target.bins[p], LANES):
                at = (channel, p, k)
                w = load_complex(target.coefficients, at) * (1 - share)
                store_complex(target.coefficients, at, w + load_complex(source.coefficients, at) * share)
                uncertainty = load(target.uncertainty, at) * (1 - uncertainty_share)
                store(target.uncertainty, at, uncertainty + load(source.uncertainty, at) * uncertainty_share)
