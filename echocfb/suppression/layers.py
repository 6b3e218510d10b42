"""The kinds of layer that the gain network is built from."""

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, State, routine
from echocfb.compiled.lanes import LANES, load, low_half, maximum, repeat, store
from echocfb.dsp.vectors import TINY_AMPLITUDE, clip, sigmoid, tanh

Array = NDArray[np.float32]

SUMS = 6  # Vectors that a layer adds up at once: enough to hide latency, and few enough for AVX2's registers.
WIDTH = SUMS * LANES
CELL_LIMIT = 50.0  # The calls in training last seconds. Over hours, a cell that only counts up would stick.


def _padded(array: Array, multiple: int) -> Array:
    return np.concatenate([array, np.zeros((-len(array) % multiple, *array.shape[1:]), np.float32)])


def _pack(high: Array, low: Array) -> Array:
    """Two bfloat16 weights in one word, which read as a float32 is as close as it can be to `high`."""
    low_bits = (low.view(np.uint32).astype(np.int64) + 0x8000) >> 16
    # A floor on the magnitude keeps the word clear of denormals.
    wanted = np.copysign(np.maximum(np.abs(high), TINY_AMPLITUDE), high).view(np.uint32).astype(np.int64)
    return ((wanted - low_bits + 0x8000) & ~0xFFFF | low_bits).astype(np.uint32).view(np.float32)


class Dense(State):
    """Reading the weights is what it costs, so they take 16 bits each. Outputs are padded to WIDTH."""

    weights: Floats3  # (WIDTH outputs, input, packed output)
    bias: Floats1

    def __init__(self, weights: Array, bias: Array) -> None:
        halves = _padded(weights, WIDTH).reshape(-1, 2, WIDTH // 2, weights.shape[1]).transpose(1, 0, 3, 2)
        self.weights = _pack(*np.ascontiguousarray(halves))
        self.bias = _padded(bias, WIDTH)


class Shared(State):
    """One small layer for all groups of bands. A unit is a vector, with a lane for each group."""

    weights: Floats3  # (SUMS outputs, input, output)
    bias: Floats1

    def __init__(self, weights: Array, bias: Array) -> None:
        """`bias` is (output,) or (output, group)."""
        self.weights = _padded(weights, SUMS).reshape(-1, SUMS, weights.shape[1]).transpose(0, 2, 1)
        self.bias = _padded(np.broadcast_to(bias.reshape(len(bias), -1), (len(bias), LANES)), SUMS).ravel()


@routine
def _load_sums(values: Floats1, at: int) -> tuple:
    a, b, c = load(values, at), load(values, at + LANES), load(values, at + 2 * LANES)
    return a, b, c, load(values, at + 3 * LANES), load(values, at + 4 * LANES), load(values, at + 5 * LANES)


@routine
def _store_sums(values: Floats1, at: int, sums: tuple) -> None:
    for index in range(SUMS):
        store(values, at + index * LANES, sums[index])


@routine
def apply_dense(layer: Dense, inputs: Floats1, outputs: Floats1) -> None:
    weights = layer.weights
    for part in range(len(weights)):
        a, b, c, d, e, f = _load_sums(layer.bias, part * WIDTH)
        for n in range(weights.shape[1]):
            x = repeat(inputs, n)
            u, v = load(weights, (part, n, 0)), load(weights, (part, n, LANES))
            w = load(weights, (part, n, 2 * LANES))
            a, b, c = a + u * x, b + v * x, c + w * x
            d, e, f = d + low_half(u) * x, e + low_half(v) * x, f + low_half(w) * x
        _store_sums(outputs, part * WIDTH, (a, b, c, d, e, f))


@routine
def apply_shared(layer: Shared, bias: Floats1, inputs: Floats1, outputs: Floats1) -> None:
    for part in range(len(layer.weights)):
        weights: Floats2 = layer.weights[part]
        a, b, c, d, e, f = _load_sums(bias, part * WIDTH)
        for n in range(len(weights)):
            x = load(inputs, n * LANES)
            a, b = a + x * repeat(weights, (n, 0)), b + x * repeat(weights, (n, 1))
            c, d = c + x * repeat(weights, (n, 2)), d + x * repeat(weights, (n, 3))
            e, f = e + x * repeat(weights, (n, 4)), f + x * repeat(weights, (n, 5))
        _store_sums(outputs, part * WIDTH, (a, b, c, d, e, f))


@routine
def rectify(values: Floats1) -> None:
    for n in range(0, len(values), LANES):
        store(values, n, maximum(load(values, n), 0))


@routine
def step_lstm(gates: Floats1, cell: Floats1, output: Floats1) -> None:
    """`gates` holds the input, forget, candidate and output rows, in PyTorch's order."""
    size = len(cell)
    for n in range(0, size, LANES):
        news = sigmoid(load(gates, n)) * tanh(load(gates, 2 * size + n)) + TINY_AMPLITUDE
        held = clip(load(cell, n) * sigmoid(load(gates, size + n)) + news, -CELL_LIMIT, CELL_LIMIT)
        store(cell, n, held)
        store(output, n, tanh(held) * sigmoid(load(gates, 3 * size + n)))
