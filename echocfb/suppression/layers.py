"""The kinds of layer that the gain network is built from."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, State, array_of, routine
from echocfb.compiled.lanes import BYTE_TERMS, LANES, byte_products, load, maximum, repeat, splat, store
from echocfb.dsp.vectors import TINY_AMPLITUDE, clip, sigmoid, tanh

Array = NDArray[np.float32]
Shorts = Annotated[NDArray[np.int16], array_of(np.int16, 1)]

SUMS = 6  # Vectors that a layer adds up at once: enough to hide latency, and few enough for AVX2's registers.
WIDTH = SUMS * LANES
INPUT_STEP, MOST_STEPS = 1 / 512, np.float32(np.iinfo(np.int16).max)  # A dense layer's signals take 16 bits.
CELL_LIMIT = 50.0  # The calls in training last seconds. Over hours, a cell that only counts up would stick.


def _padded(array: Array, multiple: int) -> Array:
    return np.concatenate([array, np.zeros((-len(array) % multiple, *array.shape[1:]), np.float32)])


class Dense(State):
    """Reading the weights is what it costs, so they take a byte each. Sizes are padded to whole vectors."""

    weights: Annotated[NDArray[np.int8], array_of(np.int8, 2)]  # (LANES outputs, as `byte_products` reads)
    scales: Floats1
    bias: Floats1

    def __init__(self, weights: Array, bias: Array) -> None:
        weights = _padded(_padded(weights.T, BYTE_TERMS).T, LANES)
        steps = np.abs(weights).max(axis=1) / np.iinfo(np.int8).max + TINY_AMPLITUDE
        by_pair = np.rint(weights / steps[:, None]).reshape(len(weights) // LANES, LANES, -1, 2)
        self.weights = by_pair.transpose(0, 2, 1, 3).reshape(len(by_pair), -1)
        self.scales, self.bias = steps * INPUT_STEP, _padded(bias, LANES)


class Shared(State):
    """One small layer for all groups of bands. A unit is a vector, with a lane for each group."""

    weights: Annotated[Array, array_of(np.float32, 3, (SUMS,))]  # (SUMS outputs, input, output)
    bias: Floats1
    least: float  # Of the outputs.

    def __init__(self, weights: Array, bias: Array, *, is_rectified: bool = False) -> None:
        """`bias` is (output,) or (output, group)."""
        self.least = 0.0 if is_rectified else float(np.finfo(np.float32).min)
        self.weights = _padded(weights, SUMS).reshape(-1, SUMS, weights.shape[1]).transpose(0, 2, 1)
        self.bias = _padded(np.broadcast_to(bias.reshape(len(bias), -1), (len(bias), LANES)), SUMS).ravel()


@routine
def _load_sums(values: Floats1, at: int) -> tuple:
    a, b, c = load(values, at), load(values, at + LANES), load(values, at + 2 * LANES)
    return a, b, c, load(values, at + 3 * LANES), load(values, at + 4 * LANES), load(values, at + 5 * LANES)


@routine
def _store_sums(values: Floats1, at: int, sums: tuple, least: float) -> None:
    for index in range(SUMS):
        store(values, at + index * LANES, maximum(sums[index], least))


@routine
def apply_dense(layer: Dense, signals: Floats1, rounded: Shorts, outputs: Floats1) -> None:
    """`rounded` is scratch space, as long as the padded signals."""
    for n in range(len(signals)):
        steps = min(max(signals[n] * np.float32(1 / INPUT_STEP), -MOST_STEPS), MOST_STEPS)
        rounded[n] = np.int32(np.rint(steps))
    for part in range(len(layer.weights)):
        weights, sums, at = layer.weights[part], splat(0), part * LANES
        for n in range(0, len(weights) // LANES, BYTE_TERMS):
            sums += byte_products(weights, n * LANES, rounded, n)
        store(outputs, at, sums * load(layer.scales, at) + load(layer.bias, at))


@routine
def apply_shared(layer: Shared, bias: Floats1, signals: Floats1, outputs: Floats1) -> None:
    for part in range(len(layer.weights)):
        weights: Floats2 = layer.weights[part]
        a, b, c, d, e, f = _load_sums(bias, part * WIDTH)
        for n in range(len(weights)):
            x = load(signals, n * LANES)
            a, b = a + x * repeat(weights, (n, 0)), b + x * repeat(weights, (n, 1))
            c, d = c + x * repeat(weights, (n, 2)), d + x * repeat(weights, (n, 3))
            e, f = e + x * repeat(weights, (n, 4)), f + x * repeat(weights, (n, 5))
        _store_sums(outputs, part * WIDTH, (a, b, c, d, e, f), layer.least)


@routine
def step_lstm(gates: Floats1, cell: Floats1, output: Floats1) -> None:
    """`gates` holds the input, forget, candidate and output rows, in PyTorch's order."""
    size = len(cell)
    for n in range(0, size, LANES):
        news = sigmoid(load(gates, n)) * tanh(load(gates, 2 * size + n)) + TINY_AMPLITUDE
        held = clip(load(cell, n) * sigmoid(load(gates, size + n)) + news, -CELL_LIMIT, CELL_LIMIT)
        store(cell, n, held)
        store(output, n, tanh(held) * sigmoid(load(gates, 3 * size + n)))
