"""The suppressor's 96 bands: single bins of 31 Hz up to 1.5 kHz, widening to 250 Hz at 8 kHz.

Six neighbours make a group, and each of the 16 groups takes a lane. So an array of bands is stored
member by member: band `MEMBERS * group + member` is at `LANES * member + group`.
"""

import numpy as np

from echocfb.compiled import Floats1, inlined, routine
from echocfb.compiled.lanes import HALF_LANES, LANES, Lanes, load, load_half, splat, store_half, total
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
BAND_BINS = np.bincount(PLACE_OF_BIN.astype(int)).astype(np.float32)
_BAND_SHARES = 1 / BAND_BINS
_WIDTHS = np.array(BAND_WIDTHS_BINS)
_FIRST_BINS = MEMBERS * (np.cumsum(_WIDTHS) - _WIDTHS)
_ONE_LANE = np.eye(LANES, dtype=np.float32)
_NO_LANE = np.zeros(LANES, np.float32)
_EVEN_BINS = MEMBERS * sum(BAND_WIDTHS_BINS)


@routine
def mean_power(bands: Floats1) -> float:
    """Never quite zero."""
    sums = splat(0)
    for b in range(0, BANDS, LANES):
        sums += load(bands, b)
    return total(sums) / BANDS + TINY_POWER


@inlined
def _bin(bins: Floats1, k: int, halvings: int) -> float:
    return bins[np.uint64(k >> halvings)]


@inlined
def _add_members(sums: tuple, lane: Lanes, bins: Floats1, k: int, width: int, halvings: int) -> tuple:
    a, b, c, d, e, f = sums
    a, b = a + lane * _bin(bins, k, halvings), b + lane * _bin(bins, k + width, halvings)
    c, d = c + lane * _bin(bins, k + 2 * width, halvings), d + lane * _bin(bins, k + 3 * width, halvings)
    e, f = e + lane * _bin(bins, k + 4 * width, halvings), f + lane * _bin(bins, k + 5 * width, halvings)
    return a, b, c, d, e, f


@inlined
def _to_half(bins: Floats1, halvings: int, first_group: int, bands: Floats1) -> None:
    none = load_half(_NO_LANE, 0)
    sums = none, none, none, none, none, none  # One for each member.
    for group in range(first_group, first_group + HALF_LANES):
        lane, width = load_half(_ONE_LANE, (group, first_group)), _WIDTHS[group]
        for k in range(_FIRST_BINS[group], _FIRST_BINS[group] + width):
            sums = _add_members(sums, lane, bins, k, width, halvings)
    for member in range(MEMBERS):
        at = member * LANES + first_group
        store_half(bands, at, sums[member] * load_half(_BAND_SHARES, at))


@inlined
def _to_bands(bins: Floats1, halvings: int, bands: Floats1) -> None:
    _to_half(bins, halvings, 0, bands)
    _to_half(bins, halvings, HALF_LANES, bands)
    for k in range(_EVEN_BINS, BANDED_BINS):
        bands[BANDS - 1] += _bin(bins, k, halvings) * _BAND_SHARES[BANDS - 1]


@routine
def to_bands(bins: Floats1, halvings: int, bands: Floats1) -> None:
    """Means. With one halving, `bins` is half as fine: a spectrum of two blocks."""
    if halvings:  # Each gets code of its own.
        _to_bands(bins, 1, bands)
    else:
        _to_bands(bins, 0, bands)


@routine
def to_bins(bands: Floats1, bins: Floats1) -> None:
    for k in range(BANDED_BINS):
        bins[k] = bands[PLACE_OF_BIN[k]]
