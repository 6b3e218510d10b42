"""The gain network in PyTorch, twin of echocfb/suppression/network.py."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from echocfb.suppression.bands import BANDS, GROUPS, MEMBERS
from echocfb.suppression.features import PLANES, SCALARS
from echocfb.suppression.network import ADVICE, CODE, CORE, DIGEST, MEMORY, PARTS


class Carried(NamedTuple):
    """What one stretch of blocks hands to the next. Each is (1, call or call * group, unit)."""

    core_output: Tensor
    core_cell: Tensor
    memory_output: Tensor
    memory_cell: Tensor
    code: Tensor

    @staticmethod
    def blank(calls: int) -> "Carried":
        shapes = [(calls, CORE)] * 2 + [(calls * GROUPS, MEMORY)] * 2 + [(calls * GROUPS, CODE)]
        return Carried(*(torch.zeros(1, *shape) for shape in shapes))

    def kept_for(self, goes_on: Tensor) -> "Carried":
        """Blank for the calls that begin anew."""
        return Carried(
            *(
                part.detach() * goes_on.repeat_interleave(part.shape[1] // len(goes_on))[:, None]
                for part in self
            )
        )


@torch.compile
def gains_from(logits: Tensor, kept: Tensor) -> Tensor:
    """The gains (call, block, band) that keep a share (call, part) of each part."""
    voice, sounds, background = (1 - torch.sigmoid(logits) * kept[:, None, :, None]).unbind(2)
    return 1 - voice * sounds * background


class GainNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Linear(PLANES * MEMBERS, CODE, bias=False)
        self.group_bias = nn.Parameter(torch.zeros(GROUPS, CODE))
        self.digester = nn.Linear(2 * CODE, DIGEST)
        self.core = nn.LSTM(GROUPS * DIGEST + SCALARS, CORE)
        self.detector = nn.Linear(CORE, 1)
        self.adviser = nn.Linear(CORE, GROUPS * ADVICE)
        self.memory = nn.LSTM(CODE + ADVICE, MEMORY)
        self.planner = nn.Linear(MEMORY + ADVICE, CODE)
        self.decoder = nn.Linear(CODE, CODE, bias=False)
        self.read_out = nn.Linear(CODE, len(PARTS) * MEMBERS)

    def forward(self, scalars: Tensor, planes: Tensor, carried: Carried) -> tuple[Tensor, Tensor, Carried]:
        """From scalars (block, call, scalar) and planes (block, call, group, plane * member).

        Returns the logits of the parts (call, block, part, band), and of the voice (call, pair of blocks).
        """
        codes = torch.relu_(self.encoder(planes) + self.group_bias.to(planes.dtype)).flatten(1, 2)
        pairs = codes.unflatten(0, (-1, 2))
        even, odd = pairs.unbind(1)
        before = torch.cat([carried.code.to(odd.dtype), odd[:-1]])
        digests = self.digester(torch.cat([even, before], -1)).view(*scalars[::2].shape[:2], -1)
        core, core_state = self.core(torch.cat([digests, scalars[::2]], -1), carried[:2])
        advice = self.adviser(core).view(len(core), -1, ADVICE)
        memory, memory_state = self.memory(torch.cat([even, advice], -1), carried[2:4])
        plan = self.planner(torch.cat([memory, advice], -1))
        logits = self.read_out(torch.relu_(self.decoder(pairs) + plan[:, None]))
        logits = (
            logits.view(*planes.shape[:3], -1)
            .permute(1, 0, 3, 2)
            .reshape(len(planes[0]), -1, len(PARTS), BANDS)
        )
        return (
            logits.float(),
            self.detector(core)[..., 0].T.float(),
            Carried._make((*core_state, *memory_state, odd[-1:])),
        )

    def save(self, path: Path) -> None:
        np.savez(path, **{name: array.half().numpy() for name, array in self.state_dict().items()})

    def load(self, path: Path) -> None:
        with np.load(path) as stored:
            arrays = {name: torch.from_numpy(stored[name]) for name in stored.files}
        weight, bias = arrays["read_out.weight"], arrays["read_out.bias"]
        if len(bias) == MEMBERS:  # It knows only voices. The other parts begin as weaker copies of that.
            arrays["read_out.weight"] = torch.cat([weight, weight * 0.5, weight * 0.3])
            arrays["read_out.bias"] = torch.cat([bias, bias * 0.5 - 2, bias * 0.3 + 0.5])
        self.load_state_dict(arrays)
