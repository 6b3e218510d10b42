"""The gain network. docs/suppressor.md draws it.

Each group of bands is encoded, remembered and decoded by the same few weights, which is why it learns
from little speech. Between the groups sits a core that hears them all: it follows voices and pitch, and
advises each group. The core and the memories step every second block; the gains follow every block.
"""

from functools import cache
from pathlib import Path

import numpy as np

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.suppression.bands import BANDS, GROUPS
from echocfb.suppression.features import PLANES, SCALARS
from echocfb.suppression.layers import (
    Array,
    Dense,
    Shared,
    Shorts,
    apply_dense,
    apply_shared,
    round_signals,
    step_lstm,
)

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
CORE = 160
CODE, DIGEST, ADVICE, MEMORY = 48, 12, 16, 32  # Units for each group.
# For each band it says how much of the linear output is of each of these parts. The rest is echo.
VOICE, SOUNDS, BACKGROUND = PARTS = range(3)

# Where each part begins in `Network.units`. A layer's signals are neighbours there.
_CODE_AT = GROUPS * CODE  # An even block's. The odd block's code comes before it.
_ADVICE_AT = _CODE_AT + GROUPS * CODE
_MEMORY_AT = _ADVICE_AT + GROUPS * ADVICE
# The same for `Network.core_units`, which begins with the digests.
_SCALARS_AT = GROUPS * DIGEST
_CORE_AT = _SCALARS_AT + SCALARS


class Weights(State):
    encoder: Shared
    digester: Shared
    core: Dense
    adviser: Dense  # The advice, then the voice's logit.
    memory: Shared
    planner: Shared
    decoder: Shared
    read_out: Shared

    def __init__(self, arrays: dict[str, Array]) -> None:
        """From the arrays of the PyTorch twin, which keeps each group's units together."""

        def layer(name: str) -> tuple[Array, Array]:
            return arrays[f"{name}.weight"], arrays[f"{name}.bias"]

        def lstm(name: str) -> tuple[Array, Array]:
            weights = np.hstack([arrays[f"{name}.weight_ih_l0"], arrays[f"{name}.weight_hh_l0"]])
            return weights, arrays[f"{name}.bias_ih_l0"] + arrays[f"{name}.bias_hh_l0"]

        def by_unit(units: int) -> np.ndarray:
            return np.arange(GROUPS * units).reshape(GROUPS, units).T.ravel()

        self.encoder = Shared(arrays["encoder.weight"], arrays["group_bias"].T, is_rectified=True)
        self.digester = Shared(np.roll(arrays["digester.weight"], CODE, 1), arrays["digester.bias"])
        weights, bias = lstm("core")
        self.core = Dense(np.hstack([weights[:, by_unit(DIGEST)], weights[:, _SCALARS_AT:]]), bias)
        heads = zip(layer("adviser"), layer("detector"), strict=True)
        self.adviser = Dense(*(np.concatenate([advice[by_unit(ADVICE)], voice]) for advice, voice in heads))
        self.memory = Shared(*lstm("memory"))
        self.planner = Shared(np.roll(arrays["planner.weight"], ADVICE, 1), arrays["planner.bias"])
        self.decoder = Shared(arrays["decoder.weight"], zeros(CODE), is_rectified=True)
        self.read_out = Shared(*layer("read_out"))


@cache
def load_weights() -> Weights:
    with np.load(WEIGHTS_FILE) as stored:
        return Weights({name: stored[name].astype(np.float32) for name in stored.files})


class Network(State):
    weights: Weights
    blocks: int
    units: Shorts
    core_units: Floats1
    core_cell: Floats1
    memory_cell: Floats1
    plan: Floats1  # The decoder's bias, for two blocks.
    scratch: Floats1
    rounded: Shorts  # Scratch, for signals that only one layer reads.
    logits: Floats1  # Part by part, one a band.
    voice_logit: float

    def __init__(self) -> None:
        self.weights = load_weights()
        self.units = zeros(_MEMORY_AT + GROUPS * MEMORY, dtype=np.int16)
        self.core_units = zeros(self.weights.core.signals)
        self.core_cell, self.memory_cell = zeros(CORE), zeros(GROUPS * MEMORY)
        self.plan, self.scratch = zeros(GROUPS * CODE), zeros(len(self.weights.memory.bias))
        self.rounded = zeros(PLANES * BANDS, dtype=np.int16)
        self.logits = zeros(len(PARTS) * BANDS)


@routine
def infer(network: Network, scalars: Floats1, planes: Floats1) -> None:
    """Update `network.logits` and `network.voice_logit`."""
    weights, rounded, outputs = network.weights, network.rounded, network.scratch[: GROUPS * CODE]
    is_even = network.blocks % 2 == 0
    code = network.units[_CODE_AT * is_even :]
    round_signals(planes, rounded)
    apply_shared(weights.encoder, weights.encoder.bias, rounded, outputs)
    round_signals(outputs, code)
    if is_even:
        _advise(network, scalars)
        _plan(network)
    network.blocks += 1
    apply_shared(weights.decoder, network.plan, code, outputs)
    round_signals(outputs, rounded)
    apply_shared(weights.read_out, weights.read_out.bias, rounded, network.logits)


@routine
def _advise(network: Network, scalars: Floats1) -> None:
    weights, core_units, scratch = network.weights, network.core_units, network.scratch
    apply_shared(weights.digester, weights.digester.bias, network.units, core_units)
    for index in range(SCALARS):
        core_units[_SCALARS_AT + index] = scalars[index]
    round_signals(core_units, network.rounded)
    apply_dense(weights.core, network.rounded, scratch)
    step_lstm(scratch, network.core_cell, core_units[_CORE_AT:])
    round_signals(core_units[_CORE_AT : _CORE_AT + CORE], network.rounded)
    apply_dense(weights.adviser, network.rounded, scratch)
    round_signals(scratch[: GROUPS * ADVICE], network.units[_ADVICE_AT:])
    network.voice_logit = scratch[GROUPS * ADVICE]


@routine
def _plan(network: Network) -> None:
    weights, units, memory = network.weights, network.units, network.scratch[: GROUPS * MEMORY]
    apply_shared(weights.memory, weights.memory.bias, units[_CODE_AT:], network.scratch)
    # The memory overwrites the input gates, which have been used by then.
    step_lstm(network.scratch, network.memory_cell, memory)
    round_signals(memory, units[_MEMORY_AT:])
    apply_shared(weights.planner, weights.planner.bias, units[_ADVICE_AT:], network.plan)
