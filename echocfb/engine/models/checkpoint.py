"""The last filter that worked, kept so that a step in the delay need not cost what was learned."""

from echocfb.alignment.correlation import BINS, Correlation, sharpest_peak
from echocfb.combination.kalman.filter import KalmanFilter, blend
from echocfb.combination.kalman.pair import slow_filter
from echocfb.compiled import Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load_packed, store_complex
from echocfb.dsp.reserve import reserved
from echocfb.engine.models.echo_model import EchoModel, recent_erle

SAVE_EVERY_SEARCHES = 8
WORTH_KEEPING_ERLE = 2.0
# A filter replaces the saved one if it does at least this share as well. The bar sinks each time
# it is missed, so that a room which has become harder gets a checkpoint too.
REPLACING_SHARE = 0.5
BAR_DECAY = 0.85


class Checkpoint(State):
    kalman: KalmanFilter
    delay_samples: float
    peak_offset_samples: float
    drift_rate: float
    erle: float  # Zero until something is saved.
    searches: int
    # What the correlation looked like then.
    shape: Floats2
    lag_samples: float
    channel: int
    # The last delay that seemed to match, and how many searches in a row said so.
    proposed_delay_samples: float
    agreements: int

    def __init__(self, like: KalmanFilter) -> None:
        self.kalman = KalmanFilter(0.0, len(like.coefficients), like.bins, reserved)
        self.shape = zeros(2, BINS)


@routine
def save_if_good(checkpoint: Checkpoint, model: EchoModel, correlation: Correlation) -> None:
    checkpoint.searches += 1
    if checkpoint.searches % SAVE_EVERY_SEARCHES or model.pair.prior.playing < 0.5:
        return
    if recent_erle(model) < max(WORTH_KEEPING_ERLE, REPLACING_SHARE * checkpoint.erle):
        checkpoint.erle = max(checkpoint.erle * BAR_DECAY, min(checkpoint.erle, WORTH_KEEPING_ERLE))
        return
    blend(checkpoint.kalman, slow_filter(model.pair), 1.0, 1.0)
    blend(checkpoint.kalman, model.pair.filters[0], model.pair.mean_weight, 0.0)
    checkpoint.erle = recent_erle(model)
    checkpoint.delay_samples = model.reference.delay_samples
    checkpoint.peak_offset_samples = model.peak_offset_samples
    checkpoint.drift_rate = model.drift.rate
    checkpoint.channel = correlation.peak_channel
    checkpoint.lag_samples = (correlation.peak_lag - correlation.late_blocks) * correlation.block_samples
    for k in range(0, BINS, LANES):
        shape = load_packed(correlation.cross, (correlation.peak_lag, checkpoint.channel, k))
        store_complex(checkpoint.shape, k, shape)


@routine
def matching_delay(checkpoint: Checkpoint, correlation: Correlation) -> float:
    """The delay at which the saved filter would line up with the echo as it is now."""
    samples = sharpest_peak(correlation, correlation.peak_lag, checkpoint.channel, checkpoint.shape, False)[2]
    return checkpoint.delay_samples + samples - checkpoint.lag_samples
