"""The odd-frequency Fourier transform of two blocks of real samples.

    X[k] = sum over n of x[n] exp(-2 pi i (k + 1/2) n / N),    N = 2 B,  k < B

Half a bin off the usual DFT, N samples give exactly B complex bins, with no special bin at 0 Hz or at
the Nyquist frequency, so spectra fill whole vectors. Overlap-save works unchanged: what wraps round
changes sign, and is discarded anyway. No FFT library offers this transform, and at these sizes their
cost per call would be the largest in the canceller.

N is split as LANES x 4 x Q: a 16-point DFT across the lanes, a twiddle, radix-4 butterflies, and a
direct Q-point DFT. So B can be any multiple of 32.
"""

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, Floats4, State, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    Lanes,
    load_complex,
    real,
    repeat,
    repeat_complex,
    splat,
    splat_complex,
    store,
    store_complex,
    times_i,
)

BLOCK_MULTIPLE_SAMPLES = 2 * LANES


def _phasors(rows: NDArray[np.float64], columns: NDArray[np.float64], period: int) -> Floats3:
    angle = 2 * np.pi * np.outer(rows, columns) / period
    return np.stack([np.cos(angle), np.sin(angle)], axis=1).astype(np.float32)


class Factors(State):
    """The constant factors of the three stages, in one direction."""

    across_lanes: Floats3
    twiddles: Floats3
    across_rows: Floats3


class Transform(State):
    forward: Factors
    inverse: Factors
    scratch: Floats4

    def __init__(self, block_samples: int) -> None:
        size = 2 * block_samples
        columns = size // LANES
        lane, column, quarter = (
            np.arange(count, dtype=np.float64) for count in (LANES, columns, columns // 4)
        )
        self.forward = Factors(
            across_lanes=_phasors(-lane, lane + 0.5, LANES),
            twiddles=_phasors(-column, lane + 0.5, size),
            across_rows=_phasors(-column[: columns // 2], quarter, columns),
        )
        self.inverse = Factors(
            across_lanes=_phasors(lane[: LANES // 2], lane, LANES),
            twiddles=_phasors(column + 0.5, lane, size) / block_samples,
            across_rows=_phasors(column, quarter + 0.5, columns),
        )
        self.scratch = zeros(4, columns // 4, 2, LANES)


@routine
def _butterflies(
    scratch: Floats4, twiddles: Floats3, m: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes, sign: float
) -> None:
    quarter = scratch.shape[1]
    a *= load_complex(twiddles, (m, 0))
    b *= load_complex(twiddles, (m + quarter, 0))
    c *= load_complex(twiddles, (m + 2 * quarter, 0))
    d *= load_complex(twiddles, (m + 3 * quarter, 0))
    turned = times_i(b - d) * sign
    store_complex(scratch, (0, m, 0), (a + c) + (b + d))
    store_complex(scratch, (1, m, 0), (a - c) + turned)
    store_complex(scratch, (2, m, 0), (a + c) - (b + d))
    store_complex(scratch, (3, m, 0), (a - c) - turned)


@routine
def to_spectrum(transform: Transform, samples: Floats1, first_block: int, spectrum: Floats2) -> None:
    """Transform one or two blocks of samples that start at `first_block` (0 or 1). The rest is zero.

    Only as many bins are computed as `spectrum` holds, which must be a multiple of 32.
    """
    factors, scratch = transform.forward, transform.scratch
    quarter = scratch.shape[1]
    first_row, rows = first_block * (LANES // 2), LANES if len(samples) > 2 * quarter * LANES else LANES // 2
    for m in range(quarter):
        a = b = c = d = splat_complex(0)
        for row in range(rows):
            factor, n = load_complex(factors.across_lanes, (first_row + row, 0)), 4 * quarter * row + m
            a += factor * repeat(samples, n)
            b += factor * repeat(samples, n + quarter)
            c += factor * repeat(samples, n + 2 * quarter)
            d += factor * repeat(samples, n + 3 * quarter)
        _butterflies(scratch, factors.twiddles, m, a, b, c, d, -1.0)
    for row in range(0, min(2 * quarter, spectrum.shape[1] // LANES), 2):
        even = odd = splat_complex(0)
        for m in range(quarter):
            even += load_complex(scratch, (row & 3, m, 0)) * repeat_complex(factors.across_rows, (row, m))
            odd += load_complex(scratch, (row + 1 & 3, m, 0)) * repeat_complex(
                factors.across_rows, (row + 1, m)
            )
        store_complex(spectrum, row * LANES, even)
        store_complex(spectrum, (row + 1) * LANES, odd)


@routine
def to_samples(transform: Transform, spectrum: Floats2, first_block: int, samples: Floats1) -> None:
    """Invert a spectrum, computing only the one or two blocks from `first_block` (0 or 1) that fit."""
    factors, scratch = transform.inverse, transform.scratch
    quarter = scratch.shape[1]
    for m in range(quarter):
        a = b = c = d = splat_complex(0)
        for row in range(LANES // 2):
            factor, k = load_complex(factors.across_lanes, (row, 0)), 4 * quarter * row + m
            a += factor * repeat_complex(spectrum, k)
            b += factor * repeat_complex(spectrum, k + quarter)
            c += factor * repeat_complex(spectrum, k + 2 * quarter)
            d += factor * repeat_complex(spectrum, k + 3 * quarter)
        _butterflies(scratch, factors.twiddles, m, a, b, c, d, 1.0)
    for n in range(0, len(samples), 2 * LANES):
        row = 2 * quarter * first_block + n // LANES
        even = odd = splat(0)
        for m in range(quarter):
            even += real(
                load_complex(scratch, (row & 3, m, 0)) * repeat_complex(factors.across_rows, (row, m))
            )
            odd += real(
                load_complex(scratch, (row + 1 & 3, m, 0)) * repeat_complex(factors.across_rows, (row + 1, m))
            )
        store(samples, n, even)
        store(samples, n + LANES, odd)
