"""Turns the correlation's peaks into a delay that can be trusted."""

from echocfb.alignment.correlation import (
    BINS,
    Correlation,
    correlate,
    find_peak,
    forget,
    sharpest_peak,
    sharpest_peak_from,
    shift_lags,
)
from echocfb.compiled import Floats2, Floats3, State, routine, zeros
from echocfb.dsp.framing import BLOCK_S, Framing

SEARCH_EVERY_BLOCKS = 4
# Unrelated voices seldom pass this, and not for long.
SIGNIFICANT = 6.5
CONFIRMATIONS_AFTER_JUMP = 3
# An echo keeps showing. A peak that was clear in fewer searches than this, and then stayed away for
# this long of playback, was chance.
ESTABLISHING_SEARCHES, LAPSE_S = 32, 1.5
SAME_PEAK_MS = 1.0
NEAR_BLOCKS = 3  # Peaks this close can hide each other, and a voice resembles itself over that long.
# Behind a peak that no filter can reach, one with this share of its significance is no reverberation.
SECOND_PEAK_SHARE = 0.3
# Arrivals this close belong to one echo, and take turns as its strongest if one has this share of the other.
# The side lobes of a single arrival have less.
CLUSTER_BLOCKS, CLUSTER_SHARE = 0.5, 0.6


class EarlyPeak(State):
    """The strongest peak, when it has the microphone first: crosstalk, or a reference that is late."""

    delay_samples: float
    channel: int
    significance: float
    is_growing: bool
    confirmations: int  # Zero while the strongest peak is another, or unclear.


class DelayEstimator(State):
    correlation: Correlation
    flat_shape: Floats2
    same_peak_samples: int
    jumped: bool  # From `start_afresh` until a peak is confirmed.
    delay_samples: float  # Of the strongest arrival; negative if the reference is late.
    clear_searches: int
    no_peak_s: float  # Of playback, since the last clear peak.
    confirmations: int  # Searches in a row that agreed on it. Zero while there is no clear peak.
    mic_first_samples: float  # Under this delay, the microphone is first.
    early: EarlyPeak

    def __init__(self, framing: Framing, channels: int, mic_first_samples: float) -> None:
        self.mic_first_samples = mic_first_samples
        self.early = EarlyPeak()
        self.correlation = Correlation(framing, channels)
        self.flat_shape = zeros(2, BINS)
        self.flat_shape[0] = 1
        self.same_peak_samples = framing.samples(SAME_PEAK_MS)


@routine
def follow_delay(estimator: DelayEstimator, mic_spectrum: Floats3, reference_spectra: Floats3) -> bool:
    """Take in one block's windowed spectra. True if a search was made and found a clear peak."""
    correlation = estimator.correlation
    # Frames overlap by half, so every second one tells nearly as much.
    is_acquiring = estimator.jumped or estimator.clear_searches < ESTABLISHING_SEARCHES
    correlate(correlation, mic_spectrum, reference_spectra, 1 if is_acquiring else 2)
    estimator.no_peak_s += BLOCK_S * correlation.reference.activity[correlation.reference.newest]
    if correlation.blocks % SEARCH_EVERY_BLOCKS:
        return False
    find_peak(correlation, estimator.flat_shape, 0)
    _note_early_peak(estimator)
    if estimator.early.confirmations and correlation.peak_samples < -1:
        _find_later_peak(estimator)
        _prefer_reachable(estimator)
    if correlation.significance < SIGNIFICANT:
        estimator.confirmations = 0
        if was_chance(estimator):
            estimator.clear_searches = 0
        return False
    same = abs(correlation.peak_samples - estimator.delay_samples) <= estimator.same_peak_samples
    estimator.confirmations = estimator.confirmations + 1 if same else 1
    estimator.delay_samples, estimator.no_peak_s = correlation.peak_samples, 0.0
    estimator.clear_searches += 1
    estimator.jumped &= estimator.confirmations < CONFIRMATIONS_AFTER_JUMP
    return True


@routine
def _note_early_peak(estimator: DelayEstimator) -> None:
    early, correlation = estimator.early, estimator.correlation
    is_clear = (
        correlation.significance >= SIGNIFICANT and correlation.peak_samples < estimator.mic_first_samples
    )
    same = abs(correlation.peak_samples - early.delay_samples) <= estimator.same_peak_samples
    early.confirmations = is_clear * (early.confirmations * same + 1)
    if correlation.significance != early.significance:  # In silence it stays as it is.
        early.is_growing = correlation.significance > early.significance
    early.delay_samples, early.channel = correlation.peak_samples, correlation.peak_channel
    early.significance = correlation.significance


@routine
def _find_later_peak(estimator: DelayEstimator) -> None:
    """When the output is played again, its peak as crosstalk is stronger than its peak as an echo."""
    correlation = estimator.correlation
    first_lag = max(correlation.peak_lag + NEAR_BLOCKS + 1, correlation.late_blocks)
    find_peak(correlation, estimator.flat_shape, first_lag)
    least_significance = max(SIGNIFICANT, SECOND_PEAK_SHARE * estimator.early.significance)
    if not correlation.significance > least_significance or correlation.peak_samples < 0:
        find_peak(correlation, estimator.flat_shape, 0)


@routine
def _prefer_reachable(estimator: DelayEstimator) -> None:
    """An echo whose first arrival is just out of the filters' reach is found by its next one."""
    state, shape = estimator.correlation, estimator.flat_shape
    if -CLUSTER_BLOCKS * state.block_samples < state.peak_samples < -1:
        lag, channel = state.peak_lag, state.peak_channel
        height, next_lag, next_samples = sharpest_peak_from(state, lag, channel, shape, True, 1.0)
        if height > CLUSTER_SHARE * sharpest_peak(state, lag, channel, shape, True)[0]:
            state.peak_lag, state.peak_samples = next_lag, next_samples


@routine
def start_afresh(estimator: DelayEstimator, has_jumped: bool) -> None:
    forget(estimator.correlation)
    estimator.confirmations = estimator.early.confirmations = 0
    estimator.jumped |= has_jumped


@routine
def forget_confirmations(estimator: DelayEstimator) -> None:
    estimator.confirmations = 0


@routine
def end_jump(estimator: DelayEstimator) -> None:
    """The delay has been found by other means."""
    estimator.jumped = False


@routine
def move_peak(estimator: DelayEstimator, samples: float) -> None:
    """The delay is known to have grown by that much. The correlation can only move by whole blocks."""
    start_afresh(estimator, False)
    estimator.delay_samples += samples


@routine
def shift_peaks(estimator: DelayEstimator, blocks: int) -> None:
    """Every delay is known to have grown by that many blocks."""
    shift_lags(estimator.correlation, blocks)
    estimator.delay_samples += blocks * estimator.correlation.block_samples
    estimator.early.delay_samples += blocks * estimator.correlation.block_samples


@routine
def was_chance(estimator: DelayEstimator) -> bool:
    """Whether the peaks seen so far, if any, faded too soon to have been an echo."""
    return estimator.clear_searches < ESTABLISHING_SEARCHES and estimator.no_peak_s > LAPSE_S
