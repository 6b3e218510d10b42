"""The Muon optimiser (Jordan and others, 2024).

PyTorch's own always computes in bfloat16, which takes as long as the rest of a step on a CPU without it.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from tools.training.precision import FAST_FLOAT

MOMENTUM, WEIGHT_DECAY = 0.95, 0.03
NEWTON_SCHULZ, ITERATIONS = (3.4445, -4.7750, 2.0315), 5
ADAM_RMS = 0.2  # Steps as large as Adam's let the two share a learning rate.


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Or each of a stack of matrices."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return _orthogonalised(matrix.mT).mT
    a, b, c = NEWTON_SCHULZ
    matrix = (matrix / (matrix.norm(dim=(-2, -1), keepdim=True) + 1e-12)).to(FAST_FLOAT)
    for _ in range(ITERATIONS):
        gram = matrix @ matrix.mT
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix.float()


class Muon(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[Tensor], rate: float) -> None:
        super().__init__(matrices, {"lr": rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            mean = self.state[matrix].setdefault("mean", torch.zeros_like(matrix))
            mean.lerp_(matrix.grad, 1 - MOMENTUM)
            change = (
                _orthogonalised(matrix.grad.lerp(mean, MOMENTUM)) * ADAM_RMS * max(matrix.shape[-2:]) ** 0.5
            )
            matrix -= group["lr"] * (change + WEIGHT_DECAY * matrix)
