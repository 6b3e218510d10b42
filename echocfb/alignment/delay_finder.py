"""Turns the correlation's peaks into a delay that can be trusted."""

from echocfb.alignment.correlation import BINS, Correlation, correlate, find_peak, forget
from echocfb.compiled import Floats2, Floats3, State, routine, zeros
from echocfb.dsp.framing import Framing

SEARCH_EVERY_BLOCKS = 4
# Unrelated voices stay under this for as long as it takes to confirm a peak.
SIGNIFICANT = 7.0
SAME_PEAK_MS = 1.0


class DelayFinder(State):
    correlation: Correlation
    flat_shape: Floats2
    same_peak_samples: int
    blocks_since_search: int
    starts_afresh: bool  # Set when the delay is known to have jumped.
    delay_samples: float  # Of the strongest arrival; negative if the reference is late.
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
        finder.starts_afresh, finder.confirmations = False, 0
    correlate(correlation, mic_spectrum, reference_spectra)
    finder.blocks_since_search += 1
    if finder.blocks_since_search < SEARCH_EVERY_BLOCKS:
        return False
    finder.blocks_since_search = 0
    find_peak(correlation, finder.flat_shape)
    if correlation.significance < SIGNIFICANT:
        finder.confirmations = 0
        return False
    same = abs(correlation.peak_samples - finder.delay_samples) <= finder.same_peak_samples
    finder.confirmations = finder.confirmations + 1 if same else 1
    finder.delay_samples = correlation.peak_samples
    return True
