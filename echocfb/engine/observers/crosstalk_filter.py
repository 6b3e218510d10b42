"""Predicts the reference from the microphone: an echo canceller run backwards."""

import numpy as np

from echocfb.combination.kalman.filter import KalmanFilter, clear, constrain, observe, predict, update
from echocfb.combination.kalman.pair import emphasis_at, modelled_bins
from echocfb.combination.kalman.prior import Prior, follow_levels, forget_levels, inflate_covariance
from echocfb.compiled import Floats1, Floats2, Floats4, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, recent
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.reserve import reserved
from echocfb.dsp.transform import Transform, to_spectrum
from echocfb.dsp.vectors import TINY_POWER, dot, fill

PARTITIONS = 20
PROCESS_NOISE = 3e-3
CROSSTALK_LEAD_BLOCKS = 0.5  # The filter starts this long before the strongest arrival.
RESTART_BLOCKS = 24
ROOM_SHARE, ROOM_DECAY = 0.1, 0.8  # The power expected in the second partition, and from each to the next.


class CrosstalkPath(State):
    """Into one channel of the reference."""

    kalman: KalmanFilter
    prior: Prior
    de_emphasis: Recursion
    estimate: Floats1
    # The last sample of the newest block and of the one before, as they came: the history gets screened.
    last_sample: float
    sample_before: float

    def __init__(self, framing: Framing) -> None:
        block = framing.block_samples
        self.kalman = KalmanFilter(PROCESS_NOISE, 1, modelled_bins(PARTITIONS, block), reserved)
        self.prior = Prior(PARTITIONS, block, reserved)
        self.prior.decay[0], self.prior.decay[1:] = 1.0, ROOM_SHARE * ROOM_DECAY ** np.arange(PARTITIONS - 1)
        self.de_emphasis = Recursion([1.0], [1.0, -emphasis_at(framing.sample_rate)])
        self.estimate = zeros(block)


class CrosstalkFilter(State):
    mic: History
    reference: History
    paths: list[CrosstalkPath]
    transform: Transform
    emphasis: float
    delay_samples: int
    frame: Floats1
    spectrum: Floats2
    spectra: Floats4  # The microphone's, a ring.
    newest: int
    blocks: int
    # Of the last block, pre-emphasised.
    mic_energy: float
    reference_energy: float
    estimate_energy: float
    error_energy: float

    def __init__(self, framing: Framing, mic: History, reference: History, transform: Transform) -> None:
        block = framing.block_samples
        self.mic, self.reference, self.transform = mic, reference, transform
        self.paths = [CrosstalkPath(framing) for _ in reference.samples]
        self.emphasis = emphasis_at(framing.sample_rate)
        self.frame, self.spectrum = reserved(2 * block), reserved(2, block)
        self.spectra = reserved(1, PARTITIONS, 2, block)


@routine
def note_block(state: CrosstalkFilter) -> None:
    """Call for every block, before it is screened."""
    for index in range(len(state.paths)):
        path = state.paths[index]
        path.sample_before, path.last_sample = path.last_sample, recent(state.reference, index, 1, 0)[0]


@routine
def restart(state: CrosstalkFilter, lag_samples: int) -> None:
    """Learn afresh, from the recent past, crosstalk that is this far behind the microphone."""
    state.delay_samples = max(lag_samples - int(CROSSTALK_LEAD_BLOCKS * state.spectrum.shape[1]), 0)
    for index in range(len(state.paths)):
        path = state.paths[index]
        clear(path.kalman)
        forget_levels(path.prior)
        _start_as_copy(state, index, lag_samples)
    for age in range(RESTART_BLOCKS - 1, -1, -1):
        _read_mic(state, age)
        for index in range(len(state.paths)):
            _follow_levels(state, index, age)
    for index in range(len(state.paths)):
        inflate_covariance(state.paths[index].kalman, state.paths[index].prior, 1.0, 0)
    for age in range(RESTART_BLOCKS - 1, -1, -1):
        estimate_crosstalk(state, age)
        learn_crosstalk(state, age)


@routine
def _start_as_copy(state: CrosstalkFilter, channel: int, lag_samples: int) -> None:
    """One tap, by least squares: all there is to crosstalk that a mixer made."""
    taps = state.frame[: state.spectrum.shape[1]]
    mic = recent(state.mic, 0, RESTART_BLOCKS // 2 * len(taps), lag_samples)
    gain = dot(recent(state.reference, channel, len(mic), 0), mic) / (dot(mic, mic) + TINY_POWER)
    fill(taps, 0.0)
    taps[lag_samples - state.delay_samples] = gain
    to_spectrum(state.transform, taps, 0, state.paths[channel].kalman.coefficients[0, 0])


@routine
def estimate_crosstalk(state: CrosstalkFilter, age_blocks: int) -> None:
    _read_mic(state, age_blocks)
    state.reference_energy = state.estimate_energy = state.error_energy = TINY_POWER
    for index in range(len(state.paths)):
        path, target = state.paths[index], _read_reference(state, index, age_blocks)
        predict(path.kalman, state.transform, state.spectra, state.newest)
        observe(path.kalman, state.transform, target)
        run_recursion(path.de_emphasis, path.kalman.output, path.estimate)
        state.reference_energy += dot(target, target)
        state.estimate_energy += dot(path.kalman.output, path.kalman.output)
        state.error_energy += path.kalman.error_energy


@routine
def learn_crosstalk(state: CrosstalkFilter, age_blocks: int) -> None:
    """From the block just estimated."""
    state.blocks += 1
    for index in range(len(state.paths)):
        kalman, prior = state.paths[index].kalman, state.paths[index].prior
        _follow_levels(state, index, age_blocks)
        update(kalman, state.spectra, state.newest, prior.echo_gain, prior.decay, prior.kept)
        constrain(kalman, state.transform, 0)
        partition = 1 + state.blocks % (PARTITIONS - 1)
        if kalman.bins[partition] == kalman.bins[0]:
            constrain(kalman, state.transform, partition)


@routine
def _follow_levels(state: CrosstalkFilter, channel: int, age_blocks: int) -> None:
    to_spectrum(state.transform, _read_reference(state, channel, age_blocks), 1, state.spectrum)
    follow_levels(state.paths[channel].prior, state.spectrum, state.spectra, state.newest)


@routine
def _read_mic(state: CrosstalkFilter, age_blocks: int) -> None:
    frame, block = state.frame, state.spectrum.shape[1]
    _emphasise(state, recent(state.mic, 0, len(frame) + 1, state.delay_samples + age_blocks * block), frame)
    state.mic_energy = dot(frame[block:], frame[block:]) + TINY_POWER
    state.newest = (state.newest or PARTITIONS) - 1
    to_spectrum(state.transform, frame, 0, state.spectra[0, state.newest])


@routine
def _read_reference(state: CrosstalkFilter, channel: int, age_blocks: int) -> Floats1:
    block = state.spectrum.shape[1]
    plain = recent(state.reference, channel, block + 1, age_blocks * block)
    _emphasise(state, plain, state.frame[:block])
    if age_blocks == 0:
        state.frame[0] = plain[1] - state.emphasis * state.paths[channel].sample_before
    return state.frame[:block]


@routine
def _emphasise(state: CrosstalkFilter, plain: Floats1, emphasised: Floats1) -> None:
    for n in range(0, len(emphasised), LANES):
        store(emphasised, n, load(plain, n + 1) - load(plain, n) * state.emphasis)
