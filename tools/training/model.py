"""The gain network in PyTorch, twin of echocfb/suppression/network.py, and its loss."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from echocfb.compiled.lanes import LANES
from echocfb.suppression.bands import BANDS
from echocfb.suppression.features import GROUPS, PLANES, SCALARS
from echocfb.suppression.network import DENSE_INPUTS, WIDTH
from tools.training.examples import LOUDNESS_EXPONENT

# Taking away voice costs this many times as much as leaving the same loudness of echo.
VOICE_WEIGHT = 1.5
# A second term on less compressed magnitudes guards the loud parts of the voice and of the echo.
PEAK_WEIGHT = 0.15


class GainNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.dense = nn.Linear(DENSE_INPUTS, WIDTH)
        self.gru = nn.GRU(WIDTH, WIDTH)
        self.read_out = nn.Linear(WIDTH, WIDTH)
        self.direct = nn.Parameter(torch.zeros(PLANES, BANDS))

    def forward(self, features: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Logits (block, call, band) from features (block, call, feature)."""
        states, state = self.gru(torch.relu(self.dense(features[..., :DENSE_INPUTS])), state)
        read = self.read_out(states)
        planes = features[..., SCALARS:].unflatten(-1, (PLANES, GROUPS, LANES))
        weights = read[..., BANDS:].unflatten(-1, (PLANES, GROUPS, 1)) + self.direct.view(
            PLANES, GROUPS, LANES
        )
        return read[..., :BANDS] + (planes * weights).sum(-3).flatten(-2), state

    def named_arrays(self) -> dict[str, Tensor]:
        gru = dict(self.gru.named_parameters())
        return {
            "dense": self.dense.weight,
            "dense_bias": self.dense.bias,
            "from_input": gru["weight_ih_l0"],
            "from_input_bias": gru["bias_ih_l0"],
            "from_state": gru["weight_hh_l0"],
            "from_state_bias": gru["bias_hh_l0"],
            "read_out": self.read_out.weight,
            "read_out_bias": self.read_out.bias,
            "direct": self.direct,
        }

    def save(self, path: Path) -> None:
        arrays = {
            name: array.detach().numpy().astype(np.float16) for name, array in self.named_arrays().items()
        }
        np.savez(path, **arrays)  # type: ignore[arg-type]

    def load(self, path: Path) -> None:
        with np.load(path) as stored, torch.no_grad():
            for name, array in self.named_arrays().items():
                array.copy_(torch.from_numpy(stored[name]))


def loss(logits: Tensor, loudness: Tensor, wanted: Tensor) -> Tensor:
    output = loudness * torch.exp(LOUDNESS_EXPONENT * nn.functional.logsigmoid(logits))
    weight = torch.where(output < wanted, VOICE_WEIGHT, 1.0) * (
        1 + PEAK_WEIGHT * (output + wanted).detach() ** 2
    )
    return (weight * (output - wanted) ** 2).mean()
