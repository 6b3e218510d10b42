"""Turns routines into machine code, with numba and LLVM."""
