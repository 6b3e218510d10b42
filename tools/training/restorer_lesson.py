"""One step of the restorer's fit."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from echocfb.files.restorer import network, spectra
from tools.training.batches import read_some_call
from tools.training.examples import BLOCKS, GIVEN_PARTS, LOCAL_PARTS, RESTORER_BLOCK
from tools.training.listening import HOP
from tools.training.loss import Target, costs, distortion_cost
from tools.training.recogniser import Recogniser

CALLS_A_BATCH, RECOGNISED_CALLS, STRETCH_BLOCKS = 6, 3, 384
SILENT_SHARE = 0.15  # The restorer acts only near a voice, so most stretches without one are passed over.
STRICTEST, MOST_LOWERED = 4.0, 0.1  # A factor on the cost of echo, and a gain, at a wish of 1.
FIRST_LOGITS = (-1.0, -1.0)  # It starts from mostly the suppressor's output.


def _stretches(folder: Path, seed: int) -> Iterator[np.ndarray]:
    rng, call = np.random.default_rng(seed), np.empty(BLOCKS, RESTORER_BLOCK)
    while True:
        read_some_call(folder, rng, call.view(np.uint8))
        start = np.clip(
            rng.integers(-STRETCH_BLOCKS // 2, BLOCKS - STRETCH_BLOCKS // 2), 0, BLOCKS - STRETCH_BLOCKS
        )
        stretch = call[start : start + STRETCH_BLOCKS]
        if rng.random() < SILENT_SHARE + stretch["talking"].mean():
            yield stretch.copy()


class RestorerLesson:
    def __init__(self, folder: Path, seed: int) -> None:
        weights = {name: _first_weights(name, shape) for name, shape in network.SHAPES.items()}
        self.network, self._stretches = nn.ParameterDict(weights), _stretches(folder, seed)
        self._infer = torch.compile(partial(network.infer, torch))

    def costs(self, recogniser: Recogniser, is_recognised: bool) -> Tensor:
        blocks = np.stack([next(self._stretches) for _ in range(CALLS_A_BATCH)])
        talking, mic, error, suppressed, voice, sounds, background = (
            torch.from_numpy(blocks[name].copy()).float().flatten(1)
            for name in ("talking", *GIVEN_PARTS, *LOCAL_PARTS)
        )
        heard = spectra.Spectra(*map(_analysed, (mic, error, suppressed)))
        wishes = 2 * torch.rand(len(blocks), network.WISHES) - 1
        answers, voice_logits = self._infer(dict(self.network), spectra.features_of(torch, heard), wishes)
        output = _synthesised(spectra.filtered(torch, heard, answers))
        target = Target(voice, sounds, background, talking, STRICTEST ** wishes[:, 0])
        target = _with_covered_lowered(target, mic, MOST_LOWERED ** ((1 + wishes[:, 1]) / 2))
        terms = costs(output, error, voice_logits, target, recogniser, RECOGNISED_CALLS * is_recognised)
        return torch.cat([terms, distortion_cost(output, target)[None]])


def _analysed(samples: Tensor) -> Tensor:
    return spectra.analysed(torch, samples.unflatten(1, (-1, HOP)))


def _synthesised(spectrum: Tensor) -> Tensor:
    return spectra.synthesised(torch, spectrum, HOP).flatten(1)


def _with_covered_lowered(target: Target, mic: Tensor, gains: Tensor) -> Target:
    """Under a voice, room tone that the echo covers can only be guessed, and guesses cost words."""
    background, echo = map(
        _analysed, (target.background, mic - target.voice - target.sounds - target.background)
    )
    room, cover, talk = (
        spectra.smoothed(torch, part, spectra.COHERENCE_SPANS)
        for part in (spectra.power_of(background), spectra.power_of(echo), target.talking[:, ::2, None])
    )
    taken = talk * cover / (cover + room + spectra.LEAST_POWER) * (1 - gains[:, None, None])
    return target._replace(background=target.background - _synthesised(background * taken))


def _first_weights(name: str, shape: tuple[int, ...]) -> Tensor:
    if name == "answer_bias":
        return nn.functional.pad(torch.tensor(FIRST_LOGITS), (0, spectra.ANSWERS - len(FIRST_LOGITS)))
    if name == "neighbours":
        return torch.ones(shape).tril(1).triu(-1) - torch.eye(network.BANDS)
    if name.endswith("bias") or name.startswith("decoder"):
        return torch.zeros(shape)
    return torch.randn(shape) * shape[-2] ** -0.5 * (0.3 if name == "reducer" else 1)
