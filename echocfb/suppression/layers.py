"""The kinds of layer that the gain network is built from.

They multiply 16-bit integers, which most CPUs do two at a time in the room of one float.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, State, array_of, routine
from echocfb.compiled.lanes import (
    LANES,
    add_products,
    as_real,
    load,
    load_pairs,
    maximum,
    no_products,
    repeat,
    repeat_pair,
    store,
    store_pairs,
)
from echocfb.dsp.vectors import TINY_AMPLITUDE, clip, sigmoid, tanh

Array = NDArray[np.float32]
Shorts = Annotated[NDArray[np.int16], array_of(np.int16, 1)]

# Vectors that a layer adds up at once: enough to hide latency, and few enough for AVX2's registers.
SHARED_SUMS, DENSE_SUMS = 6, 2
PAIRS = 2 * LANES  # Signal n is paired with signal n + LANES.
INPUT_STEP, MOST_STEPS = 1 / 512, 2**15 - 1
CELL_LIMIT = 50.0  # The calls in training last seconds. Over hours, a cell that only counts up would stick.


def _padded(array: Array, multiple: int) -> Array:
    return np.concatenate([array, np.zeros((-len(array) % multiple, *array.shape[1:]), np.float32)])


def _in_steps(weights: Array, most_steps: int) -> tuple[np.ndarray, Array]:
    """Whole steps, and each output's scale. They are coarse enough that no sum can overflow."""
    sizes = np.abs(weights) + TINY_AMPLITUDE
    steps = np.maximum(sizes.max(axis=1) / most_steps, sizes.sum(axis=1) / (2**16 - weights.shape[1]))
    return np.rint(weights / steps[:, None]), steps * INPUT_STEP


class Dense(State):
    """Reading the weights is what it costs, so they take a byte each. Sizes are padded to whole vectors."""

    weights: Annotated[NDArray[np.int8], array_of(np.int8, 2)]  # (part, then pair, output and 2)
    signals: int
    scales: Floats1
    bias: Floats1

    def __init__(self, weights: Array, bias: Array) -> None:
        width = DENSE_SUMS * LANES
        steps, self.scales = _in_steps(_padded(_padded(weights.T, PAIRS).T, width), np.iinfo(np.int8).max)
        parts = steps.reshape(len(steps) // width, width, -1, 2, LANES)
        self.weights = parts.transpose(0, 2, 4, 1, 3).reshape(len(parts), -1)
        self.signals, self.bias = steps.shape[1], _padded(bias, width)


class Shared(State):
    """One small layer for all groups of bands. A unit is a vector, with a lane for each group."""

    weights: Annotated[NDArray[np.int16], array_of(np.int16, 2)]  # (part, then pair, output and 2)
    scales: Floats1
    bias: Floats1
    least: float  # Of the outputs.

    def __init__(self, weights: Array, bias: Array, *, is_rectified: bool = False) -> None:
        """`bias` is (output,) or (output, group)."""
        self.least = 0.0 if is_rectified else float(np.finfo(np.float32).min)
        steps, self.scales = _in_steps(_padded(weights, SHARED_SUMS), MOST_STEPS)
        parts = steps.reshape(len(steps) // SHARED_SUMS, SHARED_SUMS, -1, 2)
        self.weights = parts.transpose(0, 2, 1, 3).reshape(len(parts), -1)
        by_group = np.broadcast_to(bias.reshape(len(bias), -1), (len(bias), LANES))
        self.bias = _padded(by_group, SHARED_SUMS).ravel()


@routine
def round_signals(signals: Floats1, rounded: Shorts) -> None:
    """Into the form that layers take."""
    for n in range(0, len(signals), PAIRS):
        first = clip(load(signals, n) * (1 / INPUT_STEP), -MOST_STEPS, MOST_STEPS)
        second = clip(load(signals, n + LANES) * (1 / INPUT_STEP), -MOST_STEPS, MOST_STEPS)
        store_pairs(rounded, n, first, second)


@routine
def apply_dense(layer: Dense, rounded: Shorts, outputs: Floats1) -> None:
    for part in range(len(layer.weights)):
        weights, a, b = layer.weights[part], no_products(), no_products()
        for first in range(0, layer.signals, LANES):  # In two loops, so that the inner one is unrolled.
            for n in range(first, first + LANES, 2):
                x, at = repeat_pair(rounded, n), n * DENSE_SUMS * LANES
                a = add_products(a, x, load_pairs(weights, at))
                b = add_products(b, x, load_pairs(weights, at + PAIRS))
        for index, sums in enumerate((a, b)):
            at = (part * DENSE_SUMS + index) * LANES
            store(outputs, at, as_real(sums) * load(layer.scales, at) + load(layer.bias, at))


@routine
def apply_shared(layer: Shared, bias: Floats1, rounded: Shorts, outputs: Floats1) -> None:
    for part in range(len(layer.weights)):
        weights = layer.weights[part]
        a = b = c = d = e = f = no_products()
        for n in range(len(weights) // (2 * SHARED_SUMS)):
            x, at = load_pairs(rounded, n * PAIRS), 2 * SHARED_SUMS * n
            a = add_products(a, x, repeat_pair(weights, at))
            b = add_products(b, x, repeat_pair(weights, at + 2))
            c = add_products(c, x, repeat_pair(weights, at + 4))
            d = add_products(d, x, repeat_pair(weights, at + 6))
            e = add_products(e, x, repeat_pair(weights, at + 8))
            f = add_products(f, x, repeat_pair(weights, at + 10))
        for index, sums in enumerate((a, b, c, d, e, f)):
            unit = part * SHARED_SUMS + index
            value = as_real(sums) * repeat(layer.scales, unit) + load(bias, unit * LANES)
            store(outputs, unit * LANES, maximum(value, layer.least))


@routine
def step_lstm(gates: Floats1, cell: Floats1, output: Floats1) -> None:
    """`gates` holds the input, forget, candidate and output rows, in PyTorch's order."""
    size = len(cell)
    for n in range(0, size, LANES):
        news = sigmoid(load(gates, n)) * tanh(load(gates, 2 * size + n)) + TINY_AMPLITUDE
        held = load(cell, n) * sigmoid(load(gates, size + n)) + news
        store(cell, n, clip(held, -CELL_LIMIT, CELL_LIMIT))
    for n in range(0, size, LANES):  # In a loop of its own, it waits for nothing.
        store(output, n, tanh(load(cell, n)) * sigmoid(load(gates, 3 * size + n)))
