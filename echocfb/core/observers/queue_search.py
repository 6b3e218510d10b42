"""Listens for the microphone's sound in the part of the queue that is still waiting.

An engine sees a late reference only up to 320 ms, and only once it has left the queue. This reads ahead,
and runs the same search for a delay there.
"""

from echocfb.alignment.correlation import SPECTRUM_BINS, forget_signal
from echocfb.alignment.delay_estimator import DelayEstimator, follow_delay, start_afresh
from echocfb.compiled import Floats2, Floats3, State, routine, zeros
from echocfb.core.reference_queue import ReferenceQueue, peek
from echocfb.core.resampler import Filters, Resampler, frames_needed, resample
from echocfb.dsp.framing import Framing
from echocfb.dsp.vectors import copy
from echocfb.dsp.windows import analyse
from echocfb.engine.signals import Signals

# Far more than chance gives: nothing tries this peak before the queue is moved for it.
CLEAR_SIGNIFICANCE, CLEAR_CONFIRMATIONS = 10.0, 3


class QueueSearch(State):
    resampler: Resampler
    estimator: DelayEstimator
    frames: Floats2  # (channel, the last two blocks)
    spectra: Floats3
    ahead_samples: int  # Of the engines, at their rate. Zero while it rests.
    position: int  # In the queue.
    blocks: int

    def __init__(self, framing: Framing, filters: Filters, channels: int) -> None:
        self.resampler, self.estimator = Resampler(filters, channels), DelayEstimator(framing, channels, 0)
        self.frames = zeros(channels, 2 * framing.block_samples)
        self.spectra = zeros(channels, 2, SPECTRUM_BINS)


@routine
def begin_search(search: QueueSearch, queue: ReferenceQueue, ahead_samples: int) -> None:
    """`ahead_samples` is two blocks at least."""
    search.resampler.time = search.blocks = 0
    search.ahead_samples = ahead_samples
    search.position = queue.taken + frames_needed(
        search.resampler, ahead_samples - search.frames.shape[1] // 2
    )
    start_afresh(search.estimator, True)
    forget_signal(search.estimator.correlation.mic)
    forget_signal(search.estimator.correlation.reference)


@routine
def end_search(search: QueueSearch) -> None:
    search.ahead_samples = 0


@routine
def search_queue(search: QueueSearch, queue: ReferenceQueue, signals: Signals) -> bool:
    """Take in the block that `signals` has just closed. True if there is a clear peak."""
    resampler, estimator, block = search.resampler, search.estimator, search.frames.shape[1] // 2
    first, count = resampler.filters.taps, frames_needed(resampler, block)
    peek(queue, search.position, resampler.inputs, first, first + count)
    search.position += count
    search.blocks += 1
    resample(resampler, search.frames, block, 2 * block)
    for channel in range(len(search.frames)):
        frame = search.frames[channel]
        analyse(signals.window, frame, search.spectra[channel])
        copy(frame[block:], frame[:block])
    was_searched = follow_delay(estimator, signals.mic_spectrum, search.spectra)
    is_clear = estimator.correlation.significance > CLEAR_SIGNIFICANCE
    # A peak under zero was heard before it was pushed, as no echo is.
    is_causal = estimator.delay_samples >= 0
    return was_searched and is_clear and is_causal and estimator.confirmations >= CLEAR_CONFIRMATIONS


@routine
def found_delay(search: QueueSearch) -> float:
    """The peak's, as an engine would have it."""
    return search.estimator.delay_samples - search.ahead_samples
