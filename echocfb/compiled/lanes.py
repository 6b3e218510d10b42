"""Sixteen float32 values as one number, real or complex, for the kernels' inner loops.

    for k in range(0, bins, LANES):
        store_complex(y, k, load_complex(w, (p, k)) * load_complex(x, (p, k)))

LLVM maps lanes to whatever vector registers the CPU has. Its own vectoriser gives up on loops over
this many arrays, because it cannot prove that they do not overlap. Lanes take + - * / with each
other and with scalars. Only NUMBA_BOUNDSCHECK=1 checks bounds. A complex array keeps its real and
imaginary parts in separate rows, shape (..., 2, bins), and is indexed as if the 2 were not there.
"""

from functools import cached_property
from typing import Any

import numpy as np

from echocfb.compiled.layout import HALF_LANES as HALF_LANES
from echocfb.compiled.layout import LANES as LANES

PACKED = np.uint32
Lanes = Any  # For annotations: the values exist only inside compiled code.


class _Operation:
    """Stands for its namesake in compiler/lanes.py."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.name} works only in compiled code")

    @cached_property
    def _numba_type_(self) -> Any:
        from echocfb.compiled.compiler.lanes import operation_type

        return operation_type(self.name)


# These take (array, index), and the stores a value too.
load, load_complex = _Operation("load"), _Operation("load_complex")
store, store_complex = _Operation("store"), _Operation("store_complex")
# For an array of PACKED words, each of which holds a complex value to 8 significant bits.
load_packed, store_packed = _Operation("load_packed"), _Operation("store_packed")
repeat = _Operation("repeat")  # One element, in every lane.

splat, splat_complex = _Operation("splat"), _Operation("splat_complex")  # A scalar, in every lane.
as_complex = _Operation("as_complex")  # Of two reals.
real, imaginary = _Operation("real"), _Operation("imaginary")
conjugate, times_i, power = _Operation("conjugate"), _Operation("times_i"), _Operation("power")
sqrt, maximum, minimum = _Operation("sqrt"), _Operation("maximum"), _Operation("minimum")
# A positive value is mantissa * 2 ** exponent, with the mantissa in [1, 2).
exponent, mantissa = _Operation("exponent"), _Operation("mantissa")
total = _Operation("total")  # The lanes' sum, a scalar.

# Half as many lanes, for code that holds more values at once than AVX2 has registers for.
load_half, store_half = _Operation("load_half"), _Operation("store_half")
# For complex values of HALF_LANES. These take lanes from two values in turn: singly or in twos from the
# first or last half of every four, or in fours.
first_ones, last_ones = _Operation("first_ones"), _Operation("last_ones")
first_twos, last_twos = _Operation("first_twos"), _Operation("last_twos")
first_fours, last_fours = _Operation("first_fours"), _Operation("last_fours")
reverse = _Operation("reverse")

# A pair of 16-bit integers in each lane, from or to a flat array.
load_pairs = _Operation("load_pairs")  # It widens int8.
repeat_pair = _Operation("repeat_pair")
store_pairs = _Operation("store_pairs")  # It takes two reals, and rounds them.
# `add_products(sums, pairs, pairs)` adds both products in each lane to a sum of 32 bits.
no_products, add_products = _Operation("no_products"), _Operation("add_products")
as_real = _Operation("as_real")  # Of such sums.
