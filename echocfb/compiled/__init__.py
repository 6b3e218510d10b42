"""What the kernels are written with: a compiler decorator, named state, and vector lanes."""

from echocfb.compiled.jit import entry_point, kernel
from echocfb.compiled.routines import routine
from echocfb.compiled.state import Floats1, Floats2, Floats3, Floats4, State, array_of, zeros

__all__ = [
    "Floats1",
    "Floats2",
    "Floats3",
    "Floats4",
    "State",
    "array_of",
    "entry_point",
    "kernel",
    "routine",
    "zeros",
]
