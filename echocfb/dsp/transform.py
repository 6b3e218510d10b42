"""The odd-frequency Fourier transform of two blocks of real samples.

    X[k] = sum over n of x[n] exp(-2 pi i (k + 1/2) n / N),    N = 2 B,  k < B

Half a bin off the usual DFT, N samples give exactly B complex bins, with no special bin at 0 Hz or at
the Nyquist frequency, so spectra fill whole vectors. Overlap-save works unchanged: what wraps round
changes sign, and is discarded anyway. No FFT library offers this transform, and at these sizes their
cost per call would be the largest in the canceller.

N is split as LANES x 4 x Q: a 16-point DFT across the lanes, a twiddle, radix-4 butterflies, and a
direct Q-point DFT. So B can be any multiple of 32. Where it pays, more butterflies quarter Q first.
"""

from functools import cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, State, array_of, inlined, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    Lanes,
    join_halves,
    load,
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
# Quartering pays from this many real vectors of output.
QUARTERING_VECTORS = 24

Columns = Annotated[NDArray[np.float32], array_of(np.float32, 3, (2, LANES))]  # (column, re/im, lane)


def _phasors(rows: NDArray[np.float64], columns: NDArray[np.float64], period: int) -> Floats3:
    angle = 2 * np.pi * np.outer(rows, columns) / period
    return np.stack([np.cos(angle), np.sin(angle)], axis=1).astype(np.float32)


def _side_by_side(phasors: Floats3) -> Floats2:
    """The real parts of half the lanes, then their imaginary parts."""
    return phasors[:, :, : LANES // 2].reshape(-1, LANES)


class Factors(State):
    """The constant factors of the stages, in one direction."""

    # Lanes half a vector apart have the same factor in even rows and opposite ones in odd rows, so only
    # half are kept. The inverse has rows for the input's real part, then for its imaginary part.
    across_lanes: Annotated[NDArray[np.float32], array_of(np.float32, 2, (LANES,))]
    twiddles: Columns
    quartering: Annotated[NDArray[np.float32], array_of(np.float32, 3, (2, 4))]
    across_rows: Annotated[NDArray[np.float32], array_of(np.float32, 3, (2, 1))]  # By row, then by term.


@cache
def _factors(block_samples: int) -> tuple[Factors, Factors]:
    size = 2 * block_samples
    columns = size // LANES
    lane, column, quarter = (np.arange(count, dtype=np.float64) for count in (LANES, columns, columns // 4))
    forward = Factors(
        across_lanes=_side_by_side(_phasors(-lane, lane + 0.5, LANES)),
        twiddles=_phasors(-column, lane + 0.5, size),
        quartering=_phasors(-lane[:4], lane[:4], 16),
        across_rows=_phasors(-column[: columns // 2], quarter, columns).transpose(0, 2, 1).reshape(-1, 2, 1),
    )
    of_real = _phasors(lane[: LANES // 2], lane, LANES)
    of_imaginary = np.stack([-of_real[:, 1], of_real[:, 0]], axis=1)
    inverse = Factors(
        across_lanes=np.vstack([_side_by_side(of_real), _side_by_side(of_imaginary)]),
        twiddles=_phasors(column + 0.5, lane, size) / block_samples,
        quartering=_phasors(lane[:4], lane[:4], 16),
        across_rows=_phasors(column, quarter + 0.5, columns).transpose(0, 2, 1).reshape(-1, 2, 1),
    )
    return forward, inverse


class Transform(State):
    forward: Factors
    inverse: Factors
    scratch: Columns

    def __init__(self, block_samples: int) -> None:
        self.forward, self.inverse = _factors(block_samples)
        self.scratch = zeros(2 * block_samples // LANES, 2, LANES)


@inlined
def _butterflies(
    scratch: Floats3, at: int, step: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes, sign: float
) -> None:
    turned = times_i(b - d) * sign
    store_complex(scratch, (at, 0), (a + c) + (b + d))
    store_complex(scratch, (at + step, 0), (a - c) + turned)
    store_complex(scratch, (at + 2 * step, 0), (a + c) - (b + d))
    store_complex(scratch, (at + 3 * step, 0), (a - c) - turned)


@inlined
def _twiddled(factors: Factors, column: int, even: Lanes, odd: Lanes) -> Lanes:
    """A column, from its sums over the even and the odd rows."""
    return join_halves(even + odd, even - odd) * load_complex(factors.twiddles, (column, 0))


@inlined
def _quarter(scratch: Floats3, factors: Factors, quarter: int, vectors: int, sign: float) -> int:
    """More butterflies, if they pay. Returns how many terms are left to sum for each row of output."""
    if vectors < QUARTERING_VECTORS or quarter % 4:
        return quarter
    step = quarter // 4
    for part in range(4):
        for at in range(part * quarter, part * quarter + step):
            b = load_complex(scratch, (at + step, 0)) * repeat_complex(factors.quartering, (part, 1))
            c = load_complex(scratch, (at + 2 * step, 0)) * repeat_complex(factors.quartering, (part, 2))
            d = load_complex(scratch, (at + 3 * step, 0)) * repeat_complex(factors.quartering, (part, 3))
            _butterflies(scratch, at, step, load_complex(scratch, (at, 0)), b, c, d, sign)
    return step


@inlined
def _two_rows(scratch: Floats3, factors: Factors, quarter: int, row: int, terms: int) -> tuple[Lanes, Lanes]:
    """An even row of the output, and the next."""
    at = (row & 3) * quarter + (row >> 2 & 3) * terms * (terms < quarter)
    even = odd = splat_complex(0)
    for m in range(terms):
        even += load_complex(scratch, (at + m, 0)) * repeat_complex(
            factors.across_rows, (row * quarter + m, 0)
        )
        odd += load_complex(scratch, (at + quarter + m, 0)) * repeat_complex(
            factors.across_rows, ((row + 1) * quarter + m, 0)
        )
    return even, odd


@inlined
def _add_rows(
    sums: tuple, factors: Factors, first_row: int, values: Floats1, start: int, quarter: int
) -> tuple:
    """Every second row of a block, to the sums of four columns. AVX2 has no registers for more at once."""
    a, b, c, d = sums
    for row in range(0, LANES // 2, 2):
        factor, n = load(factors.across_lanes, (first_row + row, 0)), start + row * 4 * quarter
        a, b = a + factor * repeat(values, n), b + factor * repeat(values, n + quarter)
        c, d = c + factor * repeat(values, n + 2 * quarter), d + factor * repeat(values, n + 3 * quarter)
    return a, b, c, d


@inlined
def _finish_columns(
    scratch: Floats3, factors: Factors, quarter: int, m: int, even: tuple, odd: tuple, sign: float
) -> None:
    a, b = _twiddled(factors, m, even[0], odd[0]), _twiddled(factors, m + quarter, even[1], odd[1])
    c, d = (
        _twiddled(factors, m + 2 * quarter, even[2], odd[2]),
        _twiddled(factors, m + 3 * quarter, even[3], odd[3]),
    )
    _butterflies(scratch, m, quarter, a, b, c, d, sign)


@inlined
def _forward(
    transform: Transform, samples: Floats1, first_block: int, spectrum: Floats2, quarter: int
) -> None:
    factors, scratch, block_samples = transform.forward, transform.scratch, 2 * quarter * LANES
    blocks = 1 + (len(samples) > block_samples)
    for m in range(quarter):
        even = odd = (splat(0), splat(0), splat(0), splat(0))
        for block in range(blocks):
            row, n = (first_block + block) * (LANES // 2), block * block_samples + m
            even = _add_rows(even, factors, row, samples, n, quarter)
        for block in range(blocks):
            row, n = (first_block + block) * (LANES // 2), block * block_samples + m
            odd = _add_rows(odd, factors, row + 1, samples, n + 4 * quarter, quarter)
        _finish_columns(scratch, factors, quarter, m, even, odd, -1.0)
    output_rows = min(2 * quarter, spectrum.shape[1] // LANES)
    terms = _quarter(scratch, factors, quarter, 2 * output_rows, -1.0)
    for pair in range(output_rows // 2):
        first, second = _two_rows(scratch, factors, quarter, 2 * pair, terms)
        store_complex(spectrum, 2 * pair * LANES, first)
        store_complex(spectrum, (2 * pair + 1) * LANES, second)


@inlined
def _inverse(
    transform: Transform, spectrum: Floats2, first_block: int, samples: Floats1, quarter: int
) -> None:
    factors, scratch = transform.inverse, transform.scratch
    for m in range(quarter):
        even = odd = (splat(0), splat(0), splat(0), splat(0))
        for part in range(2):
            even = _add_rows(even, factors, part * (LANES // 2), spectrum[part], m, quarter)
        for part in range(2):
            odd = _add_rows(odd, factors, part * (LANES // 2) + 1, spectrum[part], m + 4 * quarter, quarter)
        _finish_columns(scratch, factors, quarter, m, even, odd, 1.0)
    terms = _quarter(scratch, factors, quarter, len(samples) // LANES, 1.0)
    for pair in range(len(samples) // (2 * LANES)):
        first, second = _two_rows(scratch, factors, quarter, 2 * (quarter * first_block + pair), terms)
        store(samples, 2 * pair * LANES, real(first))
        store(samples, (2 * pair + 1) * LANES, real(second))


@routine
def to_spectrum(transform: Transform, samples: Floats1, first_block: int, spectrum: Floats2) -> None:
    """Transform one or two blocks of samples that start at `first_block` (0 or 1). The rest is zero.

    Only as many bins are computed as `spectrum` holds, which must be a multiple of 32.
    """
    # The sizes of 16 and 48 kHz get code of their own, in which every stride is a constant.
    quarter = len(transform.scratch) // 4
    if quarter == 4:
        _forward(transform, samples, first_block, spectrum, 4)
    elif quarter == 8:
        _forward(transform, samples, first_block, spectrum, 8)
    elif quarter == 12:
        _forward(transform, samples, first_block, spectrum, 12)
    elif quarter == 24:
        _forward(transform, samples, first_block, spectrum, 24)
    else:
        _forward(transform, samples, first_block, spectrum, quarter)


@routine
def to_samples(transform: Transform, spectrum: Floats2, first_block: int, samples: Floats1) -> None:
    """Invert a spectrum, computing only the one or two blocks from `first_block` (0 or 1) that fit."""
    quarter = len(transform.scratch) // 4
    if quarter == 4:
        _inverse(transform, spectrum, first_block, samples, 4)
    elif quarter == 12:
        _inverse(transform, spectrum, first_block, samples, 12)
    elif quarter == 24:
        _inverse(transform, spectrum, first_block, samples, 24)
    else:
        _inverse(transform, spectrum, first_block, samples, quarter)
