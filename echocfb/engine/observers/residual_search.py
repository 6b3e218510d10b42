"""Listens now and then for an arrival that the filters miss: a peak in what they leave."""

from echocfb.alignment.correlation import (
    SPECTRUM_BINS,
    Correlation,
    correlate_heard,
    find_peak,
    forget,
    forget_lags,
)
from echocfb.alignment.delay_estimator import DelayEstimator
from echocfb.compiled import Floats1, Floats3, State, routine, zeros
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.windows import Window, analyse

GOOD_ERLE = 300.0  # Filters that do this well miss nothing worth a search.
# Of playback. Each fruitless search doubles the rest, so that an ordinary call pays little.
LISTENING_S, SHORTEST_REST_S, LONGEST_REST_S = 0.8, 0.5, 8.0
SIGNIFICANT = 7.0
# Around a modelled arrival, a peak is only what its filters have yet to learn.
OWN_BLOCKS_BEFORE, OWN_BLOCKS_AFTER = 3, 10


class ResidualSearch(State):
    correlation: Correlation
    window: Window
    spectrum: Floats3
    rest_s: float
    played_s: float  # Since the last search.
    hears_arrival: bool  # In the last search.

    def __init__(self, framing: Framing, estimator: DelayEstimator, window: Window) -> None:
        self.window = window
        self.correlation = Correlation(framing, estimator.correlation.cross.shape[1], estimator.correlation)
        self.spectrum = zeros(1, 2, SPECTRUM_BINS)
        self.rest_s = SHORTEST_REST_S


@routine
def listen(residual: ResidualSearch, errors: Floats1, playing: float, erle: float) -> bool:
    """`errors` is the last two blocks of the linear output. True when enough was heard for `find_arrival`."""
    if residual.played_s < residual.rest_s:
        residual.played_s += BLOCK_S * playing * (erle < GOOD_ERLE)
        residual.hears_arrival &= erle < GOOD_ERLE
        return False
    residual.played_s += BLOCK_S * playing
    analyse(residual.window, errors, residual.spectrum[0])
    correlate_heard(residual.correlation, residual.spectrum, 2)
    return residual.played_s > residual.rest_s + LISTENING_S


@routine
def ignore_arrival(residual: ResidualSearch, delay_samples: float) -> None:
    lag = round(delay_samples / residual.correlation.block_samples)
    forget_lags(residual.correlation, lag - OWN_BLOCKS_BEFORE, lag + OWN_BLOCKS_AFTER + 1)


@routine
def find_arrival(residual: ResidualSearch, estimator: DelayEstimator, earliest_samples: float) -> bool:
    """True if there is an arrival at `correlation.peak_samples`."""
    correlation = residual.correlation
    find_peak(correlation, estimator.flat_shape, 0)
    forget(correlation)
    residual.hears_arrival = (
        correlation.significance > SIGNIFICANT and correlation.peak_samples > earliest_samples
    )
    residual.played_s, residual.rest_s = 0.0, min(2 * residual.rest_s, LONGEST_REST_S)
    return residual.hears_arrival


@routine
def dismiss_arrival(residual: ResidualSearch) -> None:
    residual.hears_arrival = False


@routine
def listen_soon(residual: ResidualSearch) -> None:
    residual.played_s, residual.rest_s, residual.hears_arrival = 0.0, SHORTEST_REST_S, False


@routine
def listen_afresh(residual: ResidualSearch) -> None:
    """What it has heard so far was at other delays."""
    if residual.played_s > residual.rest_s:
        forget(residual.correlation)
        residual.played_s = residual.rest_s
