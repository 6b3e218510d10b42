"""Fits a network to a folder of examples, and can be stopped and resumed."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from tools.training.muon import Muon
from tools.training.recogniser import Recogniser
from tools.training.restorer_lesson import RestorerLesson
from tools.training.stored_weights import load, save
from tools.training.suppressor_lesson import SuppressorLesson

LESSONS: dict[str, type[SuppressorLesson | RestorerLesson]] = {
    "suppressor": SuppressorLesson,
    "restorer": RestorerLesson,
}
WARM_UP_STEPS, COOLING_SHARE = 100, 0.5  # The learning rate falls to zero over that last share of the steps.
CHECKPOINT_STEPS = 100
SMALLEST_MATRIX = 24  # Muon fits the matrices, and Adam the rest.


def fit_network(
    name: str,
    folder: Path,
    output: Path,
    start_from: Path | None,
    steps: int,
    rate: float,
    recognised_share: float,
    report: Callable[[str], None],
) -> None:
    checkpoint = output.with_suffix(".checkpoint")
    done, states = torch.load(checkpoint) if checkpoint.exists() else (0, None)
    torch.manual_seed(done)
    torch.set_flush_denormal(True)
    lesson, recogniser = LESSONS[name](folder, done), Recogniser()
    network = lesson.network
    if start_from:
        load(network, start_from)
    matrices = [
        array for array in network.parameters() if array.ndim > 1 and min(array.shape[-2:]) >= SMALLEST_MATRIX
    ]
    others = [array for array in network.parameters() if not any(array is matrix for matrix in matrices)]
    optimisers = [Muon(matrices, rate), torch.optim.Adam(others, rate, fused=True)]
    parts: list[torch.nn.Module | torch.optim.Optimizer] = [network, *optimisers]
    if states:
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
        report(f"resuming {checkpoint} at step {done}")
    recent = []
    for step in range(done + 1, steps + 1):
        terms = lesson.costs(recogniser, 1 - step / steps < recognised_share)
        network.zero_grad()
        terms.sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        for optimiser in optimisers:
            share = min(step / WARM_UP_STEPS, 1, (1 - step / steps) / COOLING_SHARE)
            optimiser.param_groups[0]["lr"] = rate * share
            optimiser.step()
        recent.append(terms.detach().numpy())
        if step % CHECKPOINT_STEPS == 0 or step == steps:
            torch.save((step, [part.state_dict() for part in parts]), checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            save(network, output)
            report(f"{time.strftime('%X')} step {step}: costs {np.mean(recent, 0).round(4)}")
            recent.clear()
