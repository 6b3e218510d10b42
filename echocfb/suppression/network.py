"""The gain network: a dense layer, a GRU and a read-out, with just under 100,000 weights.

The read-out gives each band a logit, and says how far each of the band's own features should move
it. So the recurrent state only has to judge the situation, and the fine detail bypasses it.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled import Floats1, Floats2, Floats3, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, low_half, maximum, repeat, store
from echocfb.dsp.vectors import TINY_AMPLITUDE, sigmoid, tanh
from echocfb.suppression.bands import BANDS
from echocfb.suppression.features import GROUPS, PLANES, SCALARS, WHOLE_PLANES

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
WIDTH = 6 * LANES
DENSE_INPUTS = SCALARS + WHOLE_PLANES * BANDS


def _pack(high: NDArray[np.float32], low: NDArray[np.float32]) -> NDArray[np.float32]:
    """Two bfloat16 weights in one word, which read as a float32 is as close as it can be to `high`."""
    low_bits = (low.view(np.uint32).astype(np.int64) + 0x8000) >> 16
    # A floor on the magnitude keeps the word clear of denormals.
    wanted = np.copysign(np.maximum(np.abs(high), TINY_AMPLITUDE), high).view(np.uint32).astype(np.int64)
    return ((wanted - low_bits + 0x8000) & ~0xFFFF | low_bits).astype(np.uint32).view(np.float32)


class Layer(State):
    """Reading the weights is what a layer costs, so they take 16 bits each."""

    weights: Floats3  # (WIDTH outputs, input, packed output)
    bias: Floats1

    def __init__(self, weights: NDArray[np.float32], bias: NDArray[np.float32]) -> None:
        halves = np.ascontiguousarray(
            weights.reshape(-1, 2, WIDTH // 2, weights.shape[1]).transpose(1, 0, 3, 2)
        )
        self.weights = _pack(halves[0], halves[1])
        self.bias = bias


class Weights(State):
    dense: Layer
    from_input: Layer  # The GRU's reset, update and candidate rows, in PyTorch's order.
    from_state: Layer
    read_out: Layer
    direct: Floats2  # (plane, band)


@cache
def load_weights() -> Weights:
    with np.load(WEIGHTS_FILE) as stored:
        arrays = {name: stored[name].astype(np.float32) for name in stored.files}
    layers = ("dense", "from_input", "from_state", "read_out")
    return Weights(
        direct=arrays["direct"], **{name: Layer(arrays[name], arrays[f"{name}_bias"]) for name in layers}
    )


class Network(State):
    weights: Weights
    hidden: Floats1
    state: Floats1
    input_gates: Floats1
    state_gates: Floats1
    logits: Floats1  # One a band, then a weight for each plane in each group of 16 bands.

    def __init__(self) -> None:
        self.weights = load_weights()
        self.hidden, self.state, self.logits = zeros(WIDTH), zeros(WIDTH), zeros(WIDTH)
        self.input_gates, self.state_gates = zeros(3 * WIDTH), zeros(3 * WIDTH)


@routine
def _apply(layer: Layer, inputs: Floats1, outputs: Floats1) -> None:
    weights, bias = layer.weights, layer.bias
    for part in range(len(weights)):
        at = part * WIDTH
        a, b, c = load(bias, at), load(bias, at + LANES), load(bias, at + 2 * LANES)
        d, e, f = load(bias, at + 3 * LANES), load(bias, at + 4 * LANES), load(bias, at + 5 * LANES)
        for n in range(weights.shape[1]):
            x = repeat(inputs, n)
            u, v, w = (
                load(weights, (part, n, 0)),
                load(weights, (part, n, LANES)),
                load(weights, (part, n, 2 * LANES)),
            )
            a, b, c = a + u * x, b + v * x, c + w * x
            d, e, f = d + low_half(u) * x, e + low_half(v) * x, f + low_half(w) * x
        sums = (a, b, c, d, e, f)
        for index in range(len(sums)):
            store(outputs, at + index * LANES, sums[index])


@routine
def infer(network: Network, features: Floats1) -> None:
    """Leave each band's logit at the start of `network.logits`."""
    weights, hidden, state, logits = network.weights, network.hidden, network.state, network.logits
    _apply(weights.dense, features, hidden)
    for n in range(0, WIDTH, LANES):
        store(hidden, n, maximum(load(hidden, n), 0))
    from_input, from_state = network.input_gates, network.state_gates
    _apply(weights.from_input, hidden, from_input)
    _apply(weights.from_state, state, from_state)
    for n in range(0, WIDTH, LANES):
        reset = sigmoid(load(from_input, n) + load(from_state, n))
        kept = sigmoid(load(from_input, WIDTH + n) + load(from_state, WIDTH + n))
        candidate = tanh(load(from_input, 2 * WIDTH + n) + reset * load(from_state, 2 * WIDTH + n))
        store(state, n, candidate + (load(state, n) - candidate) * kept)
    _apply(weights.read_out, state, logits)
    for b in range(0, BANDS, LANES):
        logit = load(logits, b)
        for plane in range(PLANES):
            weight = load(weights.direct, (plane, b)) + repeat(logits, BANDS + plane * GROUPS + b // LANES)
            logit += weight * load(features, SCALARS + plane * BANDS + b)
        store(logits, b, logit)
