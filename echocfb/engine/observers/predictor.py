"""Predicts one side from the other. Run from the microphone to the reference, it estimates the crosstalk."""

import numpy as np

from echocfb.alignment.correlation import band_power
from echocfb.combination.kalman.filter import KalmanFilter, clear, constrain, observe, predict, update
from echocfb.combination.kalman.pair import emphasis_at, modelled_bins
from echocfb.combination.kalman.prior import Prior, follow_levels, forget_levels, inflate_covariance
from echocfb.compiled import Floats1, Floats2, Floats4, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History, recent
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.reserve import reserved
from echocfb.dsp.transform import Transform, to_spectrum
from echocfb.dsp.vectors import TINY_POWER, dot, fill, is_muted

PARTITIONS = 20
SMOOTHING = BLOCK_S / 0.1
PROCESS_NOISE = 3e-3
RESTART_BLOCKS, FITTED_BLOCKS = 24, 12
ROOM_SHARE, ROOM_DECAY = 0.1, 0.8  # The power expected in the second partition, and from each to the next.


class PredictedChannel(State):
    kalman: KalmanFilter
    prior: Prior
    de_emphasis: Recursion
    estimate: Floats1

    def __init__(self, framing: Framing) -> None:
        block = framing.block_samples
        self.kalman = KalmanFilter(PROCESS_NOISE, 1, modelled_bins(PARTITIONS, block), reserved)
        self.prior = Prior(PARTITIONS, block, reserved)
        self.prior.decay[0], self.prior.decay[1:] = 1.0, ROOM_SHARE * ROOM_DECAY ** np.arange(PARTITIONS - 1)
        self.de_emphasis = Recursion([1.0], [1.0, -emphasis_at(framing.sample_rate)])
        self.estimate = zeros(block)


class Predictor(State):
    """From one channel of the source to each of the target."""

    source: History
    target: History
    channels: list[PredictedChannel]
    transform: Transform
    emphasis: float
    source_channel: int
    source_delay_samples: int
    target_delay_samples: int
    frame: Floats1
    spectrum: Floats2
    spectra: Floats4  # The source's, a ring.
    newest: int
    blocks: int
    # Of the last block, pre-emphasised.
    source_energy: float
    target_energy: float
    estimate_energy: float
    error_energy: float
    cross_energy: float  # Of the target with its estimate.
    # Of the target, smoothed, and in the band that every rate and codec carries.
    speech_energy: float
    speech_error_energy: float

    def __init__(self, framing: Framing, source: History, target: History, transform: Transform) -> None:
        block = framing.block_samples
        self.source, self.target, self.transform = source, target, transform
        self.channels = [PredictedChannel(framing) for _ in target.samples]
        self.emphasis = emphasis_at(framing.sample_rate)
        self.frame, self.spectrum = reserved(2 * block), reserved(2, block)
        self.spectra = reserved(1, PARTITIONS, 2, block)


@routine
def restart(state: Predictor, source_channel: int, lag_samples: int) -> None:
    """Learn afresh, from the recent past, a target that begins this far behind the source.

    One that is ahead of it is read that much later.
    """
    state.source_channel = source_channel
    state.source_delay_samples, state.target_delay_samples = max(lag_samples, 0), max(-lag_samples, 0)
    for index in range(len(state.channels)):
        clear(state.channels[index].kalman)
        forget_levels(state.channels[index].prior)
        _start_as_copy(state, index)
    for age in range(RESTART_BLOCKS - 1, -1, -1):
        _read_source(state, age)
        if _target_is_on(state, age):
            for index in range(len(state.channels)):
                _follow_levels(state, index, age)
    for index in range(len(state.channels)):
        inflate_covariance(state.channels[index].kalman, state.channels[index].prior, 1.0, 0)
    state.speech_energy = state.speech_error_energy = 0.0
    for age in range(RESTART_BLOCKS - 1, -1, -1):
        estimate(state, age)
        if _target_is_on(state, age):
            learn(state, age)


@routine
def _target_is_on(state: Predictor, age_blocks: int) -> bool:
    """A track that had not begun, or was muted, would make the filter sure that there is no path."""
    is_on = False
    for index in range(len(state.channels)):
        is_on |= not is_muted(_read_target(state, index, age_blocks))
    return is_on


@routine
def _start_as_copy(state: Predictor, channel: int) -> None:
    """The one tap that fits best, by least squares: all there is to crosstalk that a mixer made."""
    block = state.spectrum.shape[1]
    target = recent(state.target, channel, FITTED_BLOCKS * block, state.target_delay_samples)
    best_tap, best_gain, best_energy = 0, 0.0, 0.0
    for tap in range(2 * block):
        source = recent(state.source, state.source_channel, len(target), state.source_delay_samples + tap)
        cross = dot(target, source)
        gain = cross / (dot(source, source) + TINY_POWER)
        if gain * cross > best_energy:
            best_tap, best_gain, best_energy = tap, gain, gain * cross
    taps = state.frame[:block]
    fill(taps, 0.0)
    taps[best_tap % block] = best_gain
    to_spectrum(state.transform, taps, 0, state.channels[channel].kalman.coefficients[0, best_tap // block])


@routine
def estimate(state: Predictor, age_blocks: int) -> None:
    _read_source(state, age_blocks)
    state.target_energy = state.estimate_energy = state.error_energy = state.cross_energy = TINY_POWER
    state.speech_energy *= 1 - SMOOTHING
    state.speech_error_energy *= 1 - SMOOTHING
    for index in range(len(state.channels)):
        channel, target = state.channels[index], _read_target(state, index, age_blocks)
        predict(channel.kalman, state.transform, state.spectra, state.newest)
        observe(channel.kalman, state.transform, target)
        run_recursion(channel.de_emphasis, channel.kalman.output, channel.estimate)
        state.target_energy += dot(target, target)
        state.estimate_energy += dot(channel.kalman.output, channel.kalman.output)
        state.cross_energy += dot(target, channel.kalman.output)
        state.error_energy += channel.kalman.error_energy
        to_spectrum(state.transform, target, 1, state.spectrum)
        state.speech_energy += band_power(state.spectrum)
        state.speech_error_energy += band_power(channel.kalman.error)


@routine
def learn(state: Predictor, age_blocks: int) -> None:
    """From the block just estimated."""
    state.blocks += 1
    for index in range(len(state.channels)):
        kalman, prior = state.channels[index].kalman, state.channels[index].prior
        _follow_levels(state, index, age_blocks)
        update(kalman, state.spectra, state.newest, prior.echo_gain, prior.decay, prior.kept)
        constrain(kalman, state.transform, 0)
        partition = 1 + state.blocks % (PARTITIONS - 1)
        if kalman.bins[partition] == kalman.bins[0]:
            constrain(kalman, state.transform, partition)


@routine
def _follow_levels(state: Predictor, channel: int, age_blocks: int) -> None:
    to_spectrum(state.transform, _read_target(state, channel, age_blocks), 1, state.spectrum)
    follow_levels(state.channels[channel].prior, state.spectrum, state.spectra, state.newest)


@routine
def _read_source(state: Predictor, age_blocks: int) -> None:
    frame, block = state.frame, state.spectrum.shape[1]
    age_samples = state.source_delay_samples + age_blocks * block
    _emphasise(state, recent(state.source, state.source_channel, len(frame) + 1, age_samples), frame)
    state.source_energy = dot(frame[block:], frame[block:]) + TINY_POWER
    state.newest = (state.newest or PARTITIONS) - 1
    to_spectrum(state.transform, frame, 0, state.spectra[0, state.newest])


@routine
def _read_target(state: Predictor, channel: int, age_blocks: int) -> Floats1:
    block = state.spectrum.shape[1]
    age_samples = state.target_delay_samples + age_blocks * block
    _emphasise(state, recent(state.target, channel, block + 1, age_samples), state.frame[:block])
    return state.frame[:block]


@routine
def _emphasise(state: Predictor, plain: Floats1, emphasised: Floats1) -> None:
    for n in range(0, len(emphasised), LANES):
        store(emphasised, n, load(plain, n + 1) - load(plain, n) * state.emphasis)
