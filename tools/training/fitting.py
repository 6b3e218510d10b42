"""Fits the network to a folder of examples, and can be stopped and resumed."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch

from echocfb.suppression.bands import GROUPS
from tools.training.examples import BLOCK, BLOCKS, FEATURE_STEP, LOCAL_PARTS
from tools.training.listening import Heard
from tools.training.loss import Target, costs
from tools.training.model import Carried, GainNetwork, gains_from
from tools.training.muon import Muon
from tools.training.recogniser import Recogniser

CALLS_A_BATCH, UNROLLED_BLOCKS = 30, 250
WARM_UP_STEPS, COOLING_SHARE = 100, 0.7  # The learning rate falls to zero over that last share of the steps.
CHECKPOINT_STEPS = 100
DENOISED_SHARE, LEAST_BACKGROUND = 0.25, 0.15  # Other calls keep their background at a gain from that to 1.
SMALLEST_MATRIX = 24  # Muon fits the matrices, and Adam the rest.
# It is about twice as fast as float32 on a CPU that has it, and far slower on one that has not.
HAS_BFLOAT16 = bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def _stretches(folder: Path, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The next stretch of many calls, each at its own point, and which of them go on from the last."""
    rng, count = np.random.default_rng(seed), BLOCKS // UNROLLED_BLOCKS
    positions, playing = np.arange(CALLS_A_BATCH) % count, [np.empty(0)] * CALLS_A_BATCH
    while True:
        paths = sorted(folder.glob("*.npy"))  # More may be generated meanwhile.
        for index, position in enumerate(positions):
            if position == 0 or not len(playing[index]):
                calls = np.load(paths[rng.integers(len(paths))], mmap_mode="r")
                playing[index] = calls[rng.integers(len(calls))].view(np.uint8).reshape(count, -1).copy()
        blocks = np.stack([call[at] for call, at in zip(playing, positions, strict=True)]).view(BLOCK)
        yield blocks, (positions > 0) | (blocks["follows"][:, 0] > 0)
        positions = (positions + 1) % count


def _draw_kept(calls: int) -> torch.Tensor:
    """The share (call, part) to keep. The network is not told, so each of its answers must stand alone."""
    keeps_room = torch.rand(calls) > DENOISED_SHARE
    return torch.stack([torch.ones(calls), keeps_room, keeps_room * LEAST_BACKGROUND ** torch.rand(calls)], 1)


def _costs(
    network: GainNetwork, blocks: np.ndarray, carried: Carried, recogniser: Recogniser | None
) -> tuple[torch.Tensor, Carried]:
    def field(name: str) -> torch.Tensor:
        return torch.from_numpy(blocks[name])

    def by_block(features: torch.Tensor) -> torch.Tensor:
        dtype = torch.bfloat16 if HAS_BFLOAT16 else torch.float32
        return features.transpose(0, 1).contiguous().to(dtype).mul_(FEATURE_STEP)

    planes = field("planes").view(*blocks.shape, -1, GROUPS).transpose(2, 3)
    with torch.autocast("cpu", torch.bfloat16, enabled=HAS_BFLOAT16):
        logits, voice_logits, carried = network(by_block(field("scalars")), by_block(planes), carried)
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
    stretches, carried, recent = _stretches(folder, done), Carried.blank(CALLS_A_BATCH), []
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, stretches)
        for step in range(done + 1, steps + 1):
            (blocks, goes_on), coming = coming.result(), reader.submit(next, stretches)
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
