"""The suppressor's 96 bands: single bins of 31 Hz up to 1.5 kHz, widening to 250 Hz at 8 kHz.

Six neighbours make a group, and each of the 16 groups takes a lane. So an array of bands is stored
member by member: band `MEMBERS * group + member` is at `LANES * member + group`.
"""

import numpy as np

from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import LANES, load, splat, total
from echocfb.dsp.vectors import TINY_POWER

GROUPS, MEMBERS = LANES, 6
BANDS = GROUPS * MEMBERS
BANDED_BINS = 256
BAND_WIDTHS_BINS = (1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3, 3, 4, 5, 7, 8)  # By group. They leave four bins over.


def _place_of_bin() -> np.ndarray:
    band = np.repeat(np.arange(BANDS), np.repeat(BAND_WIDTHS_BINS, MEMBERS))
    band = np.pad(band, (0, BANDED_BINS - len(band)), "edge")
    return (LANES * (band % MEMBERS) + band // MEMBERS).astype(np.uint64)


PLACE_OF_BIN = _place_of_bin()
SHARE_OF_BIN = (1 / np.bincount(PLACE_OF_BIN.astype(int))[PLACE_OF_BIN]).astype(np.float32)


@routine
def mean_power(bands: Floats1) -> float:
    """Never quite zero."""
    sums = splat(0)
    for b in range(0, BANDS, LANES):
        sums += load(bands, b)
    return total(sums) / BANDS + TINY_POWER


@routine
def to_bands(bins: Floats1, bins_step: int, bands: Floats1) -> None:
    """Means. With a `bins_step` of 2, `bins` is half as fine: a spectrum of two blocks."""
    for b in range(BANDS):
        bands[b] = 0
    for k in range(BANDED_BINS):
        bands[PLACE_OF_BIN[k]] += bins[k // bins_step] * SHARE_OF_BIN[k]


@routine
def to_bins(bands: Floats1, bins: Floats1) -> None:
    for k in range(BANDED_BINS):
        bins[k] = bands[PLACE_OF_BIN[k]]
