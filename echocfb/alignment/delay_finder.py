"""Turns the correlation's peaks into a delay that can be trusted."""

from echocfb.alignment.correlation import BINS, Correlation, correlate, find_peak, forget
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


class DelayFinder(State):
    correlation: Correlation
    flat_shape: Floats2
    same_peak_samples: int
    starts_afresh: bool  # Set when the delay is known to have jumped.
    jumped: bool  # From then until a peak is confirmed.
    delay_samples: float  # Of the strongest arrival; negative if the reference is late.
    clear_searches: int
    fruitless_s: float  # Of playback, since the last clear peak.
    confirmations: int  # Searches in a row that agreed on it. Zero while there is no clear peak.

    def __init__(self, framing: Framing, channels: int) -> None:
        self.correlation = Correlation(framing, channels)
        self.flat_shape = zeros(2, BINS)
        self.flat_shape[0] = 1
        self.same_peak_samples = framing.samples(SAME_PEAK_MS)


@routine
def follow_delay(finder: DelayFinder, mic_spectrum: Floats3, reference_spectra: Floats3) -> bool:
    """Take in one block's windowed spectra. True if a search was made and found a clear peak."""
    correlation = finder.correlation
    if finder.starts_afresh:
        forget(correlation)
        finder.starts_afresh, finder.jumped, finder.confirmations = False, True, 0
    # Frames overlap by half, so every second one tells nearly as much.
    hurried = finder.jumped or finder.clear_searches < ESTABLISHING_SEARCHES
    correlate(correlation, mic_spectrum, reference_spectra, 1 if hurried else 2)
    finder.fruitless_s += BLOCK_S * correlation.reference.activity[correlation.reference.newest]
    if correlation.blocks % SEARCH_EVERY_BLOCKS:
        return False
    find_peak(correlation, finder.flat_shape)
    if correlation.significance < SIGNIFICANT:
        finder.confirmations = 0
        if was_chance(finder):
            finder.clear_searches = 0
        return False
    same = abs(correlation.peak_samples - finder.delay_samples) <= finder.same_peak_samples
    finder.confirmations = finder.confirmations + 1 if same else 1
    finder.delay_samples, finder.fruitless_s = correlation.peak_samples, 0.0
    finder.clear_searches += 1
    finder.jumped &= finder.confirmations < CONFIRMATIONS_AFTER_JUMP
    return True


@routine
def was_chance(finder: DelayFinder) -> bool:
    """Whether the peaks seen so far, if any, faded too soon to have been an echo."""
    return finder.clear_searches < ESTABLISHING_SEARCHES and finder.fruitless_s > LAPSE_S
