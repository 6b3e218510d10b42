"""The odd-frequency Fourier transform of two blocks of real samples.

    X[k] = sum over n of x[n] exp(-2 pi i (k + 1/2) n / N),    N = 2 B,  k < B

Half a bin off the usual DFT, N samples give exactly B complex bins, with no special bin at 0 Hz or at
the Nyquist frequency, so spectra fill whole vectors. Overlap-save works unchanged: what wraps round
changes sign, and is discarded anyway. No FFT library offers this transform, and at these sizes their
cost per call would be the largest in the canceller.

The two blocks are the real and the imaginary part of R rows of 16 columns. An FFT down the columns
(column_fft.py) gives a row for each k modulo 2 R, or its conjugate. Eight rows at a time are then twiddled
and transposed, and a 16-point FFT gives their bins. Those from B up mirror the bins that are still missing.
B can be any multiple of 32 from 64 up.
"""

from functools import cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, State, array_of, inlined, routine, zeros
from echocfb.compiled.lanes import (
    HALF_LANES,
    LANES,
    Lanes,
    conjugate,
    first_fours,
    first_ones,
    first_twos,
    last_fours,
    last_ones,
    last_twos,
    reverse,
)
from echocfb.dsp.column_fft import (
    ColumnFft,
    Planes,
    butterfly,
    four_point,
    get,
    get_four,
    inverse_butterfly,
    invert_columns,
    phasors,
    put,
    put_four,
    transform_columns,
)
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.vectors import copy

BLOCK_MULTIPLE_SAMPLES = 2 * LANES
TILE = HALF_LANES * LANES  # The values in eight rows.
_TURNS = phasors(-np.outer(range(4), range(1, 4)) / LANES)  # For the second half of the 16-point FFT.

Twiddles = Annotated[NDArray[np.float32], array_of(np.float32, 3, (2, TILE))]  # (tile, re/im, value)


@inlined
def _tiles(rows: int) -> int:
    return (rows + HALF_LANES - 1) // HALF_LANES


@inlined
def _first_row(tile: int, rows: int) -> int:
    """The last tile may overlap the one before."""
    return max(min(tile * HALF_LANES, rows - HALF_LANES), 0)


class Plan(State):
    column_fft: ColumnFft
    row_starts: Annotated[NDArray[np.int64], array_of(np.int64, 1)]  # By k modulo 2 R.
    twiddles: Twiddles
    inverse_twiddles: Twiddles
    silence: Floats1

    def __init__(self, block_samples: int) -> None:
        rows = block_samples // LANES
        self.column_fft = ColumnFft(rows)
        odd_bins = np.rint(-2 * rows * self.column_fft.roots - 0.5).astype(int) % (2 * rows)
        self.row_starts = zeros(2 * rows, dtype=np.int64)
        self.row_starts[odd_bins] = self.row_starts[-1 - odd_bins] = LANES * np.arange(rows)
        bins = np.add.outer([_first_row(tile, rows) for tile in range(_tiles(rows))], range(HALF_LANES))
        turns = np.multiply.outer(bins + 0.5, range(LANES)).reshape(-1, TILE) / (2 * block_samples)
        self.twiddles, self.inverse_twiddles = phasors(-turns), phasors(turns) / np.float32(block_samples)
        self.silence = zeros(block_samples)


_shared_plan = cache(Plan)


class Transform(State):
    plan: Plan
    # Scratch.
    columns: Floats2
    tile: Annotated[NDArray[np.float32], array_of(np.float32, 2, (TILE,))]
    unwanted: Floats2  # For what the caller has no room for.

    def __init__(self, block_samples: int, allocate: Allocate = zeros) -> None:
        self.plan = _shared_plan(block_samples)
        self.columns, self.unwanted = allocate(2, 2, block_samples)
        self.tile = zeros(2, TILE)


@inlined
def _planes(values: Floats2) -> Planes:
    return values[0], values[1]


@inlined
def _transposed(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple:
    """As two matrices of four by four, side by side."""
    a, b, c, d = first_ones(a, b), last_ones(a, b), first_ones(c, d), last_ones(c, d)
    return first_twos(a, c), last_twos(a, c), first_twos(b, d), last_twos(b, d)


@inlined
def _exchanged(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple:
    """What completes the transposition, across those two sides."""
    return first_fours(a, b), last_fours(a, b), first_fours(c, d), last_fours(c, d)


@inlined
def _tile_to_bins(transform: Transform, index: int, rows: int, spectrum: Planes) -> None:
    plan, columns, tile = transform.plan, _planes(transform.columns), _planes(transform.tile)
    first, period = _first_row(index, rows), 2 * rows
    for part in range(4):
        row, column = 4 * (part & 1), HALF_LANES * (part >> 1)
        starts = plan.row_starts[first + row :]
        a, b, c, d = get_four(_planes(plan.twiddles[index]), row * LANES + column, LANES)
        a, b = a * conjugate(get(columns, starts[0] + column)), b * get(columns, starts[1] + column)
        c, d = c * conjugate(get(columns, starts[2] + column)), d * get(columns, starts[3] + column)
        put_four(tile, part * HALF_LANES, TILE // 4, _transposed(a, b, c, d))
    for at in range(0, TILE, TILE // 4):
        a, b, c, d = get_four(tile, at, HALF_LANES)
        put_four(tile, at, HALF_LANES, four_point(_exchanged(a, b, c, d), -1.0))
    for part in range(4):
        a, b, c, d = butterfly(get_four(tile, part * HALF_LANES, TILE // 4), _TURNS[part])
        put(spectrum, part * period + first, a)
        put(spectrum, (part + 4) * period + first, b)
        put(spectrum, (8 - part) * period - HALF_LANES - first, conjugate(reverse(c)))
        put(spectrum, (4 - part) * period - HALF_LANES - first, conjugate(reverse(d)))


@inlined
def _bins_to_tile(transform: Transform, index: int, rows: int, spectrum: Planes) -> None:
    plan, columns, tile = transform.plan, _planes(transform.columns), _planes(transform.tile)
    first, period = _first_row(index, rows), 2 * rows
    for part in range(4):
        a, b = get(spectrum, part * period + first), get(spectrum, (part + 4) * period + first)
        c = conjugate(reverse(get(spectrum, (8 - part) * period - HALF_LANES - first)))
        d = conjugate(reverse(get(spectrum, (4 - part) * period - HALF_LANES - first)))
        put_four(tile, part * HALF_LANES, TILE // 4, inverse_butterfly((a, b, c, d), _TURNS[part]))
    for at in range(0, TILE, TILE // 4):
        a, b, c, d = four_point(get_four(tile, at, HALF_LANES), 1.0)
        put_four(tile, at, HALF_LANES, _exchanged(a, b, c, d))
    for part in range(4):
        row, column = 4 * (part & 1), HALF_LANES * (part >> 1)
        starts, twiddles = plan.row_starts[first + row :], _planes(plan.inverse_twiddles[index])
        a, b, c, d = get_four(tile, part * HALF_LANES, TILE // 4)
        a, b, c, d = _transposed(a, b, c, d)
        at = row * LANES + column
        put(columns, starts[0] + column, conjugate(a * get(twiddles, at)))
        put(columns, starts[1] + column, b * get(twiddles, at + LANES))
        put(columns, starts[2] + column, conjugate(c * get(twiddles, at + 2 * LANES)))
        put(columns, starts[3] + column, d * get(twiddles, at + 3 * LANES))


@inlined
def _blocks(samples: Floats1, first_block: int, missing: Floats1) -> Planes:
    if len(samples) > len(missing):
        return samples, samples[len(missing) :]
    return (missing, samples) if first_block else (samples, missing)


@inlined
def _forward(transform: Transform, rows: int, blocks: Planes, spectrum: Planes) -> None:
    transform_columns(transform.plan.column_fft, rows, blocks, _planes(transform.columns))
    for index in range(_tiles(rows)):
        _tile_to_bins(transform, index, rows, spectrum)


@inlined
def _inverse(transform: Transform, rows: int, spectrum: Planes, blocks: Planes) -> None:
    for index in range(_tiles(rows)):
        _bins_to_tile(transform, index, rows, spectrum)
    invert_columns(transform.plan.column_fft, rows, _planes(transform.columns), blocks)


@routine
def to_spectrum(transform: Transform, samples: Floats1, first_block: int, spectrum: Floats2) -> None:
    """Transform one or two blocks of samples that start at `first_block` (0 or 1). The rest is zero.

    `spectrum` may hold fewer bins than there are.
    """
    silence = transform.plan.silence
    rows, is_short = len(silence) // LANES, spectrum.shape[1] < len(silence)
    blocks, bins = (
        _blocks(samples, first_block, silence),
        _planes(transform.unwanted if is_short else spectrum),
    )
    if rows == 8:  # The sizes of 16 and 48 kHz get code of their own, in which the strides are constants.
        _forward(transform, 8, blocks, bins)
    elif rows == 16:
        _forward(transform, 16, blocks, bins)
    elif rows == 24:
        _forward(transform, 24, blocks, bins)
    else:
        _forward(transform, rows, blocks, bins)
    if is_short:
        copy(transform.unwanted[0], spectrum[0])
        copy(transform.unwanted[1], spectrum[1])


@routine
def to_samples(transform: Transform, spectrum: Floats2, first_block: int, samples: Floats1) -> None:
    """Invert a spectrum, into the one or two blocks from `first_block` (0 or 1) that fit."""
    rows, blocks = transform.columns.shape[1] // LANES, _blocks(samples, first_block, transform.unwanted[0])
    if rows == 8:
        _inverse(transform, 8, _planes(spectrum), blocks)
    elif rows == 24:
        _inverse(transform, 24, _planes(spectrum), blocks)
    else:
        _inverse(transform, rows, _planes(spectrum), blocks)
