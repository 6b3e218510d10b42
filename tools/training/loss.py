"""What a network is charged for, from samples (call, sample) of output and target."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from echocfb.suppression.bands import BANDED_BINS
from tools.training.listening import FRAME, by_frame, spectrogram
from tools.training.recogniser import Recogniser
from tools.training.sources import RATE

LOUDNESS_EXPONENT = 0.35  # Of magnitudes.
VOICE_WEIGHT = 3.0  # Taking away voice costs this many times as much as leaving the same loudness of echo.
# A voice that is clear in the linear output will be understood anyway, and what is left beside it is then
# the greater nuisance. Over this range of clearness, its weight rises from 1 to CLEAR_WEIGHT.
FAINT_DB, CLEAR_DB, CLEAR_WEIGHT = -2.0, 8.0, 7.0
ALONE_WEIGHT = 2.5  # Of echo where nobody talks for seconds, so that nothing masks it.
# More weight on the phase makes the network cut holes wherever it is in doubt, and holes cost words.
PHASE_WEIGHT, ENVELOPE_WEIGHT, DETECTION_WEIGHT = 0.05, 0.5, 0.05
# Words are carried by each third of an octave's rise and fall, over a few syllables.
SYLLABLES_FRAMES, SYLLABLES_STEP_FRAMES = 24, 8
THIRDS_EDGES_HZ = 150 * 2 ** ((np.arange(17) - 0.5) / 3)
SPOKEN_ENERGY = 2.0  # Of a third over those frames: about 23 dB under the voice.
LEAST_POWER = 1e-8
RECOGNISER_WEIGHT = 1.5
WEIGHT_PER_DB, CLEAN_DB = 0.003, 45.0  # Of distortion, down to this far under the target.

_BIN_HZ = (np.arange(BANDED_BINS)[:, None] + 0.5) * RATE / 2 / BANDED_BINS
_TO_THIRDS = torch.from_numpy((THIRDS_EDGES_HZ[:-1] <= _BIN_HZ) & (THIRDS_EDGES_HZ[1:] > _BIN_HZ)).float()


class Target(NamedTuple):
    """What to keep of each part, as samples (call, sample), and whether someone talks (call, block)."""

    voice: Tensor
    sounds: Tensor
    background: Tensor
    talking: Tensor
    strictness: Tensor  # A factor (call) on the cost of what is left of echo and noise.


@torch.compile
def _compare_bins(
    output: Tensor, wanted: Tensor, loss_weights: Tensor, echo_weights: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (a, b), (c, d) = output.unbind(2), wanted.unbind(2)
    power, wanted_power = a * a + b * b + LEAST_POWER, c * c + d * d + LEAST_POWER
    loudness, wanted_loudness = (torch.exp(LOUDNESS_EXPONENT / 2 * p.log()) for p in (power, wanted_power))
    excess = loudness - wanted_loudness
    cosine = (a * c + b * d) * torch.rsqrt(power * wanted_power)
    magnitude = (excess * excess * torch.where(excess < 0, loss_weights, echo_weights)).mean()
    return magnitude, (2 * loudness * wanted_loudness * (1 - cosine)).mean(), power, wanted_power


def _compare_envelopes(power: Tensor, wanted_power: Tensor) -> Tensor:
    heard, said = (
        (p @ _TO_THIRDS).sqrt().unfold(1, SYLLABLES_FRAMES, SYLLABLES_STEP_FRAMES)
        for p in (power, wanted_power)
    )
    energy = said.square().sum(-1).mean(-1, keepdim=True)
    heard, said = heard - heard.mean(-1, keepdim=True), said - said.mean(-1, keepdim=True)
    scale = torch.rsqrt((heard.square().sum(-1) + 1e-5) * (said.square().sum(-1) + 1e-5))
    return (energy / (energy + SPOKEN_ENERGY) * (1 - (heard * said).sum(-1) * scale)).mean()


def _weights(error: Tensor, target: Target) -> tuple[Tensor, Tensor]:
    """Each frame's weights for what is taken from the target, and for what is left of echo and noise."""
    parts = (target.voice + target.sounds).square(), target.background.square(), target.talking
    foreground, background, talking = (by_frame(part, error.shape[1]) for part in parts)
    presence = torch.maximum(talking, foreground / (foreground + background + LEAST_POWER))
    clear, rest = (part.square().mean(1, True) + LEAST_POWER for part in (target.voice, error - target.voice))
    clearness = (10 * torch.log10(clear / rest) - FAINT_DB) / (CLEAR_DB - FAINT_DB)
    alone = (1 - presence) * (1 - target.talking.amax(1, True))
    echo_weights = CLEAR_WEIGHT ** clearness.clamp(0, 1) + (ALONE_WEIGHT - 1) * alone
    return (1 + (VOICE_WEIGHT - 1) * presence)[:, :, None], (echo_weights * target.strictness[:, None])[
        :, :, None
    ]


def costs(
    output: Tensor,
    error: Tensor,
    voice_logits: Tensor,
    target: Target,
    recogniser: Recogniser,
    recognised_calls: int,
) -> Tensor:
    """Of the magnitudes, the phases, the envelopes, the detection and the words. The loss is their sum."""
    wanted = spectrogram(target.voice + target.sounds + target.background)
    magnitude, phase, power, wanted_power = _compare_bins(
        spectrogram(output), wanted, *_weights(error, target)
    )
    envelope = _compare_envelopes(power, wanted_power)
    detection = nn.functional.binary_cross_entropy_with_logits(voice_logits, target.talking[:, ::2])
    words = torch.zeros(())
    if recognised_calls:  # It is slow, so it hears only calls with much talk.
        chosen = (target.talking.mean(1) + torch.rand(len(power))).topk(recognised_calls).indices
        words = RECOGNISER_WEIGHT * recogniser.difference(power[chosen], wanted_power[chosen])
    return torch.stack(
        [magnitude, PHASE_WEIGHT * phase, ENVELOPE_WEIGHT * envelope, DETECTION_WEIGHT * detection, words]
    )


def distortion_cost(output: Tensor, target: Target) -> Tensor:
    """The other terms hardly notice a few percent, which is heard in a voice that came in clean."""
    wanted = target.voice + target.sounds + target.background
    energy, wrong = (
        part[:, FRAME:-FRAME].square().mean(1) + LEAST_POWER for part in (wanted, output - wanted)
    )
    over_db = 10 * torch.log10(wrong / energy + 10 ** (-CLEAN_DB / 10)) + CLEAN_DB
    return WEIGHT_PER_DB * (over_db * target.talking.amax(1)).mean()
