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

LANES = 16
PACKED = np.uint32
BYTE_TERMS = 8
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
repeat, repeat_complex = _Operation("repeat"), _Operation("repeat_complex")  # One element, in every lane.

splat, splat_complex = _Operation("splat"), _Operation("splat_complex")  # A scalar, in every lane.
as_complex = _Operation("as_complex")  # Of two reals.
real, imaginary = _Operation("real"), _Operation("imaginary")
conjugate, times_i, power = _Operation("conjugate"), _Operation("times_i"), _Operation("power")
sqrt, maximum, minimum = _Operation("sqrt"), _Operation("maximum"), _Operation("minimum")
# A positive value is mantissa * 2 ** exponent, with the mantissa in [1, 2).
exponent, mantissa = _Operation("exponent"), _Operation("mantissa")
# Of two reals, a complex value: their first halves make its real part, and their second its imaginary.
join_halves = _Operation("join_halves")
# Takes (int8 weights, index, int16 inputs, index). Each lane gets the sum of BYTE_TERMS products: the inputs
# are the same for all, and the weights are stored as (pair, lane, 2).
byte_products = _Operation("byte_products")
total = _Operation("total")  # The lanes' sum, a scalar.
