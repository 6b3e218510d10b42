"""What the kernels are written with: routines, named state, and vector lanes.

Only `compiler/` imports numba, and only when there is something to compile.
"""

from echocfb.compiled.machine_code import precompiled as precompiled
from echocfb.compiled.routines import by_state as by_state
from echocfb.compiled.routines import inlined as inlined
from echocfb.compiled.routines import kernel, routine
from echocfb.compiled.state import Floats1, Floats2, Floats3, Floats4, State, array_of, zeros
from echocfb.compiled.state import aligned as aligned

__all__ = [
    "Floats1",
    "Floats2",
    "Floats3",
    "Floats4",
    "State",
    "array_of",
    "kernel",
    "routine",
    "zeros",
]
