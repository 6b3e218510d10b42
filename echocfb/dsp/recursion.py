"""A recursive filter of first or second order, run a vector at a time.

Each vector of output is a matrix times the vector of input, plus the response to two state
variables. That is more arithmetic than the usual recursion, but none of it waits for the last sample.
"""

from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, State, array_of, routine
from echocfb.compiled.lanes import LANES, load, repeat, splat, store, total
from echocfb.dsp.vectors import TINY_AMPLITUDE

Rows = Annotated[NDArray[np.float32], array_of(np.float32, 2, (LANES,))]


class _Matrices(State):
    from_input: Rows  # (input sample, output sample)
    from_state: Rows  # (state variable, output sample)
    to_state: Rows  # (state variable, input sample)
    transition: Annotated[NDArray[np.float64], array_of(np.float64, 2, (2, 2))]

    def __init__(self, numerator: tuple[float, ...], denominator: tuple[float, ...]) -> None:
        (b0, b1, b2), (_, a1, a2) = ([*terms, 0.0, 0.0][:3] for terms in (numerator, denominator))
        # The transposed direct form, with the states' sum in place of the second one: they nearly
        # cancel when the poles are close to 1, and the sum would be lost to rounding.
        step = np.array([[-a1 - 1, 1], [-a1 - a2 - 1, 1]])
        drive = np.array([b1 - a1 * b0, b1 + b2 - (a1 + a2) * b0])
        powers = np.array([np.linalg.matrix_power(step, n) for n in range(LANES + 1)])
        impulse_response = np.concatenate([[b0], powers[: LANES - 1, 0] @ drive])
        self.from_input = np.array([np.pad(impulse_response, (n, 0))[:LANES] for n in range(LANES)])
        self.from_state = powers[:LANES, 0].T
        self.to_state = (powers[LANES - 1 :: -1] @ drive).T
        self.transition = powers[LANES]


_shared_matrices = lru_cache(maxsize=16)(_Matrices)


class Recursion(State):
    matrices: _Matrices
    first: float
    second: float

    def __init__(self, numerator: list[float], denominator: list[float]) -> None:
        self.matrices = _shared_matrices(tuple(numerator), tuple(denominator))


@routine
def run_recursion(recursion: Recursion, source: Floats1, target: Floats1) -> None:
    """`target` may be `source`. Digital silence stays digital silence once the ringing is over."""
    matrices = recursion.matrices
    first, second, transition = recursion.first, recursion.second, matrices.transition
    for n in range(0, len(source), LANES):
        samples = load(source, n)
        output = splat(0)  # The state is added last, so that this need not wait for it.
        for lane in range(LANES):
            output += load(matrices.from_input, (lane, 0)) * repeat(source, n + lane)
        output += load(matrices.from_state, (0, 0)) * first + load(matrices.from_state, (1, 0)) * second
        store(target, n, output)
        first, second = (
            transition[0, 0] * first
            + transition[0, 1] * second
            + total(load(matrices.to_state, (0, 0)) * samples),
            transition[1, 0] * first
            + transition[1, 1] * second
            + total(load(matrices.to_state, (1, 0)) * samples),
        )
        if abs(first) + abs(second) < TINY_AMPLITUDE:
            first = second = 0.0
    recursion.first, recursion.second = first, second
