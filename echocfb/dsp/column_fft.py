"""An FFT down each of 16 columns at once, so that no value ever changes its lane.

A column of R values is taken as a polynomial, and evaluated at the R roots of t^R = i. Each pass splits every
group of rows into `radix` shorter ones, each for a share of the roots. So a group has one set of twiddles.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, State, array_of, inlined
from echocfb.compiled.lanes import (
    HALF_LANES,
    LANES,
    Lanes,
    as_complex,
    imaginary,
    load,
    load_half,
    real,
    splat_complex,
    store,
    store_half,
    times_i,
)

Planes = tuple[Floats1, Floats1]  # Real parts and imaginary parts.


def phasors(turns: np.ndarray) -> NDArray[np.float32]:
    return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=1).astype(np.float32)


@inlined
def _odd_factor(rows: int) -> int:
    return rows // (rows & -rows)


class ColumnFft(State):
    """A pass of the odd factor of R comes first, then one of radix 2, if needed, then those of radix 4."""

    odd_factors: Annotated[NDArray[np.float32], array_of(np.float32, 3)]  # (output, re/im, input)
    # (group, re/im, input - 1). A pass on n groups finds its own from index n on.
    turns: Annotated[NDArray[np.float32], array_of(np.float32, 3, (2, 3))]
    roots: Annotated[NDArray[np.float64], array_of(np.float64, 1)]  # Of each row of the result, in turns.

    def __init__(self, rows: int) -> None:
        odd = _odd_factor(rows)
        twos = (rows // odd).bit_length() - 1
        roots = (0.25 - np.arange(odd)) / odd
        self.odd_factors = phasors(np.outer(roots, range(odd)))
        turns = np.zeros(rows)
        for radix in [2] * (twos % 2) + [4] * (twos // 2):
            turns[len(roots) : 2 * len(roots)] = roots / radix
            roots = np.subtract.outer(roots, range(radix)).ravel() / radix
        self.turns, self.roots = phasors(np.outer(turns, range(1, 4))), roots


@inlined
def get(planes: Planes, at: int) -> Lanes:
    return as_complex(load_half(planes[0], at), load_half(planes[1], at))


@inlined
def put(planes: Planes, at: int, value: Lanes) -> None:
    store_half(planes[0], at, real(value))
    store_half(planes[1], at, imaginary(value))


@inlined
def get_four(planes: Planes, at: int, step: int) -> tuple:
    return get(planes, at), get(planes, at + step), get(planes, at + 2 * step), get(planes, at + 3 * step)


@inlined
def put_four(planes: Planes, at: int, step: int, values: tuple) -> None:
    put(planes, at, values[0])
    put(planes, at + step, values[1])
    put(planes, at + 2 * step, values[2])
    put(planes, at + 3 * step, values[3])


@inlined
def _turned(value: Lanes, turns: Floats2, index: int, sign: float) -> Lanes:
    return value * turns[0, index] + times_i(value) * sign * turns[1, index]


@inlined
def four_point(values: tuple, sign: float) -> tuple:
    a, b, c, d = values
    turned = times_i(b - d) * sign
    return (a + c) + (b + d), (a - c) + turned, (a + c) - (b + d), (a - c) - turned


@inlined
def _turned_three(values: tuple, turns: Floats2, sign: float) -> tuple:
    a, b, c, d = values
    return a, _turned(b, turns, 0, sign), _turned(c, turns, 1, sign), _turned(d, turns, 2, sign)


@inlined
def butterfly(values: tuple, turns: Floats2) -> tuple:
    return four_point(_turned_three(values, turns, 1.0), -1.0)


@inlined
def inverse_butterfly(values: tuple, turns: Floats2) -> tuple:
    return _turned_three(four_point(values, 1.0), turns, -1.0)


@inlined
def _even_pass(
    fft: ColumnFft, rows: int, groups: int, radix: int, source: Planes, target: Planes, is_inverse: bool
) -> None:
    """Of radix 2 or 4, on that many groups."""
    start, step = 0, LANES * rows // (groups * radix)
    for group in range(np.uint64(groups), np.uint64(2 * groups)):
        turns = fft.turns[group]
        if radix == 2:
            for at in range(start, start + step, HALF_LANES):
                a, b = get(source, at), get(source, at + step)
                b = b if is_inverse else _turned(b, turns, 0, 1.0)
                put(target, at, a + b)
                put(target, at + step, _turned(a - b, turns, 0, -1.0) if is_inverse else a - b)
        else:
            for at in range(start, start + step, HALF_LANES):
                values = get_four(source, at, step)
                values = inverse_butterfly(values, turns) if is_inverse else butterfly(values, turns)
                put_four(target, at, step, values)
        start += radix * step


@inlined
def _odd_pass(fft: ColumnFft, radix: int, source: Planes, target: Planes, is_inverse: bool) -> None:
    factors, step = fft.odd_factors, LANES * len(fft.roots) // radix
    for part in range(radix):
        for at in range(0, step, LANES):
            value = splat_complex(0)
            for term in range(radix):
                x = as_complex(load(source[0], term * step + at), load(source[1], term * step + at))
                if is_inverse:
                    value += x * factors[term, 0, part] - times_i(x) * factors[term, 1, part]
                else:
                    value += x * factors[part, 0, term] + times_i(x) * factors[part, 1, term]
            store(target[0], part * step + at, real(value))
            store(target[1], part * step + at, imaginary(value))


@inlined
def _any_odd_pass(fft: ColumnFft, source: Planes, target: Planes, is_inverse: bool) -> None:
    if len(fft.odd_factors) == 3:  # As at 48 kHz. Its loop is unrolled.
        _odd_pass(fft, 3, source, target, is_inverse)
    else:
        _odd_pass(fft, len(fft.odd_factors), source, target, is_inverse)


@inlined
def transform_columns(fft: ColumnFft, rows: int, source: Planes, target: Planes) -> None:
    groups = _odd_factor(rows)
    if groups > 1:
        _any_odd_pass(fft, source, target, False)
        source = target
    if rows // groups % 3 == 2:  # An odd power of two.
        _even_pass(fft, rows, groups, 2, source, target, False)
        source, groups = target, 2 * groups
    while groups < rows:
        _even_pass(fft, rows, groups, 4, source, target, False)
        source, groups = target, 4 * groups


@inlined
def invert_columns(fft: ColumnFft, rows: int, source: Planes, target: Planes) -> None:
    """The result is R times too large, and `source` is overwritten."""
    odd, groups = _odd_factor(rows), rows
    while groups >= 4 * odd:
        groups //= 4
        _even_pass(fft, rows, groups, 4, source, source if groups > 1 else target, True)
    if groups > odd:
        _even_pass(fft, rows, odd, 2, source, source if odd > 1 else target, True)
    if odd > 1:
        _any_odd_pass(fft, source, target, True)
