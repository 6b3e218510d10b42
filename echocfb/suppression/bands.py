"""The suppressor's 64 bands: single bins up to 2 kHz, pairs up to 4 kHz, fours up to 8 kHz."""

from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import LANES, load, splat, total
from echocfb.dsp.vectors import TINY_POWER

BANDS = 64
BANDED_BINS = 128


@routine
def mean_power(bands: Floats1) -> float:
    """Never quite zero."""
    sums = splat(0)
    for b in range(0, BANDS, LANES):
        sums += load(bands, b)
    return total(sums) / BANDS + TINY_POWER


@routine
def to_bands(bins: Floats1, bands: Floats1) -> None:
    """Mean powers. `bins` has at least BANDED_BINS entries."""
    for n in range(2 * LANES):
        bands[n] = bins[n]
    for n in range(LANES):
        bands[32 + n] = (bins[32 + 2 * n] + bins[33 + 2 * n]) / 2
        bands[48 + n] = (bins[64 + 4 * n] + bins[65 + 4 * n] + bins[66 + 4 * n] + bins[67 + 4 * n]) / 4


@routine
def to_bins(bands: Floats1, bins: Floats1) -> None:
    for k in range(2 * LANES):
        bins[k] = bands[k]
        bins[32 + k] = bands[32 + k // 2]
    for k in range(4 * LANES):
        bins[64 + k] = bands[48 + k // 4]
