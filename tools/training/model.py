"""The gain network in PyTorch, twin of echocfb/suppression/network.py."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from echocfb.suppression.bands import BANDS, GROUPS, MEMBERS
from echocfb.suppression.features import PLANES, SCALARS
from echocfb.suppression.network import ADVICE, CODE, CORE, DIGEST, MEMORY, PARTS
from tools.training.lstm import run_lstm


class Carried(NamedTuple):
    """What one stretch of blocks hands to the next. Each is (call or call * group, unit)."""

    core_output: Tensor
    core_cell: Tensor
    memory_output: Tensor
    memory_cell: Tensor
    code: Tensor

    @staticmethod
    def blank(calls: int) -> "Carried":
        shapes = [(calls, CORE)] * 2 + [(calls * GROUPS, MEMORY)] * 2 + [(calls * GROUPS, CODE)]
        return Carried(*(torch.zeros(shape) for shape in shapes))

    def kept_for(self, goes_on: Tensor) -> "Carried":
        """Blank for the calls that begin anew."""
        return Carried(
            *(part.detach() * goes_on.repeat_interleave(len(part) // len(goes_on))[:, None] for part in self)
        )


@torch.compile
def gains_from(logits: Tensor, kept: Tensor) -> Tensor:
    """The gains (call, block, band) that keep a share (call, part) of each part."""
    voice, sounds, background = (1 - logits.float().sigmoid() * kept.T[:, None, None, :, None]).unbind(1)
    return (1 - voice * sounds * background).permute(3, 2, 0, 1, 4).reshape(len(kept), -1, BANDS)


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
        """From scalars (pair of blocks, call, scalar) and planes (even or odd, input, pair, call, group).

        Returns the parts' logits (even or odd, part, member, pair, call, group) and the voice's (call, pair).
        """
        pairs, calls = scalars.shape[:2]
        bias = self.group_bias.to(planes.dtype).repeat(calls, 1)
        even, odd = (
            torch.relu_(self.encoder(part.flatten(1).T).view(pairs, -1, CODE) + bias) for part in planes
        )
        before = torch.cat([carried.code[None].to(odd.dtype), odd[:-1]])
        digests = self.digester(torch.cat([even, before], -1)).view(pairs, calls, -1)
        core, *core_state = run_lstm(self.core, torch.cat([digests, scalars], -1), *carried[:2])
        advice = self.adviser(core).view(pairs, -1, ADVICE)
        memory, *memory_state = run_lstm(self.memory, torch.cat([even, advice], -1), *carried[2:4])
        plan = self.planner(torch.cat([memory, advice], -1)).flatten(0, 1)
        decoded = (torch.relu_(plan.addmm(code.flatten(0, 1), self.decoder.weight.T)) for code in (even, odd))
        logits = torch.stack(
            [self.read_out.bias[:, None].addmm(self.read_out.weight, part.T) for part in decoded]
        )
        return (
            logits.view(2, len(PARTS), MEMBERS, pairs, calls, GROUPS),
            self.detector(core)[..., 0].T.float(),
            Carried._make((*core_state, *memory_state, odd[-1])),
        )
