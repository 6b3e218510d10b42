"""The suppressor's 96 bands: single bins of 31 Hz up to 1.5 kHz, widening to 250 Hz at 8 kHz.

Six neighbours make a group, and each of the 16 groups takes a lane. So an array of bands is stored
member by member: band `MEMBERS * group + member` is at `LANES * member + group`.
"""

import numpy as np

from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import LANES, Lanes, load, repeat, splat, store, total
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
_BAND_SHARES = (1 / np.bincount(PLACE_OF_BIN.astype(int))).astype(np.float32)
_WIDTHS = np.array(BAND_WIDTHS_BINS)
_FIRST_BINS = MEMBERS * (np.cumsum(_WIDTHS) - _WIDTHS)
_ONE_LANE = np.eye(LANES, dtype=np.float32)
_EVEN_BINS = MEMBERS * sum(BAND_WIDTHS_BINS)


@routine
def mean_power(bands: Floats1) -> float:
    """Never quite zero."""
    sums = splat(0)
    for b in range(0, BANDS, LANES):
        sums += load(bands, b)
    return total(sums) / BANDS + TINY_POWER


@routine
def _bin(bins: Floats1, k: int, halvings: int) -> Lanes:
    return repeat(bins, k >> halvings)


@routine
def to_bands(bins: Floats1, halvings: int, bands: Floats1) -> None:
    """Means. With one halving, `bins` is half as fine: a spectrum of two blocks."""
    a = b = c = d = e = f = splat(0)  # A sum for each member.
    for group in range(GROUPS):
        lane, width = load(_ONE_LANE, (group, 0)), _WIDTHS[group]
        for k in range(_FIRST_BINS[group], _FIRST_BINS[group] + width):
            a, b = a + lane * _bin(bins, k, halvings), b + lane * _bin(bins, k + width, halvings)
            c, d = (
                c + lane * _bin(bins, k + 2 * width, halvings),
                d + lane * _bin(bins, k + 3 * width, halvings),
            )
            e, f = (
                e + lane * _bin(bins, k + 4 * width, halvings),
                f + lane * _bin(bins, k + 5 * width, halvings),
            )
    for k in range(_EVEN_BINS, BANDED_BINS):
        f += lane * _bin(bins, k, halvings)
    sums = a, b, c, d, e, f
    for member in range(MEMBERS):
        store(bands, member * LANES, sums[member] * load(_BAND_SHARES, member * LANES))


@routine
def to_bins(bands: Floats1, bins: Floats1) -> None:
    for k in range(BANDED_BINS):
        bins[k] = bands[PLACE_OF_BIN[k]]
