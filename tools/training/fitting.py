"""Fits the network to a folder of examples, and can be stopped and resumed."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch

from tools.training.batches import CALLS_A_BATCH, features_of, stretches
from tools.training.examples import LOCAL_PARTS
from tools.training.listening import Heard
from tools.training.loss import Target, costs
from tools.training.model import Carried, GainNetwork, gains_from
from tools.training.muon import Muon
from tools.training.precision import fast_floats
from tools.training.recogniser import Recogniser

WARM_UP_STEPS, COOLING_SHARE = 100, 0.5  # The learning rate falls to zero over that last share of the steps.
CHECKPOINT_STEPS = 100
DENOISED_SHARE, LEAST_BACKGROUND = 0.25, 0.15  # Other calls keep their background at a gain from that to 1.
SMALLEST_MATRIX = 24  # Muon fits the matrices, and Adam the rest.


def _draw_kept(calls: int) -> torch.Tensor:
    """The share (call, part) to keep. The network is not told, so each of its answers must stand alone."""
    keeps_room = torch.rand(calls) > DENOISED_SHARE
    return torch.stack([torch.ones(calls), keeps_room, keeps_room * LEAST_BACKGROUND ** torch.rand(calls)], 1)


def _costs(
    network: GainNetwork, blocks: np.ndarray, carried: Carried, recogniser: Recogniser | None
) -> tuple[torch.Tensor, Carried]:
    def field(name: str) -> torch.Tensor:
        return torch.from_numpy(blocks[name])

    with fast_floats():
        logits, voice_logits, carried = network(*features_of(blocks), carried)
    error, *parts = (field(name).float().flatten(1) for name in ("error", *LOCAL_PARTS))
    kept = _draw_kept(len(blocks))
    voice, sounds, background = (part * share[:, None] for part, share in zip(parts, kept.T, strict=True))
    output = Heard.apply(gains_from(logits, kept), error)
    target = Target(voice, sounds, background, field("talking").float())
    return costs(output, error, voice_logits, target, recogniser), carried


def fit_network(
    folder: Path,
    output: Path,
    start_from: Path | None,
    steps: int,
    rate: float,
    recognised_share: float,
    report: Callable[[str], None],
) -> None:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network, recogniser = GainNetwork(), Recogniser()
    if start_from:
        network.load(start_from)
    matrices = [
        array for array in network.parameters() if array.ndim == 2 and min(array.shape) >= SMALLEST_MATRIX
    ]
    others = [array for array in network.parameters() if not any(array is matrix for matrix in matrices)]
    optimisers = [
        Muon(matrices, rate),
        torch.optim.Adam(others, rate, fused=True),
    ]
    checkpoint, done = folder / "checkpoint.pt", 0
    parts: list[torch.nn.Module | torch.optim.Optimizer] = [network, *optimisers]
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
        report(f"resuming {checkpoint} at step {done}")
    batches, carried, recent = stretches(folder, done), Carried.blank(CALLS_A_BATCH), []
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches)
        for step in range(done + 1, steps + 1):
            (blocks, goes_on), coming = coming.result(), reader.submit(next, batches)
            carried = carried.kept_for(torch.from_numpy(goes_on))
            terms, carried = _costs(
                network, blocks, carried, recogniser if 1 - step / steps < recognised_share else None
            )
            network.zero_grad()
            terms.sum().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1)
            for optimiser in optimisers:
                share = min(step / WARM_UP_STEPS, 1, (1 - step / steps) / COOLING_SHARE)
                optimiser.param_groups[0]["lr"] = rate * share
                optimiser.step()
            recent.append(terms.detach().numpy())
            if step % CHECKPOINT_STEPS == 0 or step == steps:
                torch.save((step, [part.state_dict() for part in parts]), folder / "checkpoint.part")
                (folder / "checkpoint.part").replace(checkpoint)
                network.save(output)
                report(f"{time.strftime('%X')} step {step}: costs {np.mean(recent, 0).round(4)}")
                recent.clear()
