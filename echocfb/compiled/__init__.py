"""What the kernels are written with: routines, named state, and vector lanes.

Only `compiler/` imports numba, and only when there is something to compile.
"""

from echocfb.compiled.entry_points import entry_point
from echocfb.compiled.routines import inlined, kernel, routine
from echocfb.compiled.state import Floats1, Floats2, Floats3, Floats4, State, aligned, array_of, zeros

__all__ = [
    "Floats1",
    "Floats2",
    "Floats3",
    "Floats4",
    "State",
    "aligned",
    "array_of",
    "entry_point",
    "inlined",
    "kernel",
    "routine",
    "zeros",
]
