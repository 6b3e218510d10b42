"""One step of the suppressor's fit."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

from tools.training.batches import CALLS_A_BATCH, features_of, stretches
from tools.training.examples import LOCAL_PARTS
from tools.training.listening import render
from tools.training.loss import Target, costs
from tools.training.model import Carried, GainNetwork, gains_from
from tools.training.precision import fast_floats
from tools.training.recogniser import Recogniser

DENOISED_SHARE, LEAST_BACKGROUND = 0.25, 0.15  # Other calls keep their background at a gain from that to 1.
RECOGNISED_CALLS = 8


def _draw_kept(calls: int) -> torch.Tensor:
    """The share (call, part) to keep. The network is not told, so each of its answers must stand alone."""
    keeps_room = torch.rand(calls) > DENOISED_SHARE
    return torch.stack([torch.ones(calls), keeps_room, keeps_room * LEAST_BACKGROUND ** torch.rand(calls)], 1)


class SuppressorLesson:
    """The network's memory goes on from step to step."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.network, self._carried = GainNetwork(), Carried.blank(CALLS_A_BATCH)
        self._batches, self._reader = stretches(folder, seed), ThreadPoolExecutor(1)
        self._coming = self._reader.submit(next, self._batches)

    def costs(self, recogniser: Recogniser, is_recognised: bool) -> Tensor:
        (blocks, goes_on), self._coming = self._coming.result(), self._reader.submit(next, self._batches)
        carried = self._carried.kept_for(torch.from_numpy(goes_on))
        with fast_floats():
            logits, voice_logits, self._carried = self.network(*features_of(blocks), carried)
        error, talking, *parts = (
            torch.from_numpy(blocks[name]).float().flatten(1) for name in ("error", "talking", *LOCAL_PARTS)
        )
        kept = _draw_kept(len(blocks))
        voice, sounds, background = (part * share[:, None] for part, share in zip(parts, kept.T, strict=True))
        target = Target(voice, sounds, background, talking, torch.ones(len(blocks)))
        output = render(gains_from(logits, kept), error)
        return costs(output, error, voice_logits, target, recogniser, RECOGNISED_CALLS * is_recognised)
