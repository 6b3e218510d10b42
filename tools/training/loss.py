"""What the network is charged for, from spectrograms (call, frame, re/im, bin) of output and voice."""

import numpy as np
import torch
from torch import Tensor, nn

from echocfb.suppression.bands import BANDED_BINS
from tools.training.sources import RATE

LOUDNESS_EXPONENT = 0.35  # Of magnitudes.
VOICE_WEIGHT = 3.0  # Taking away voice costs this many times as much as leaving the same loudness of echo.
# A voice that is clear in the linear output will be understood anyway, and what is left beside it is then
# the greater nuisance. Over this range of clearness, it comes to cost as much as lost voice does.
FAINT_DB, CLEAR_DB = -2.0, 8.0
# More weight on the phase makes the network cut holes wherever it is in doubt, and holes cost words.
PHASE_WEIGHT, ENVELOPE_WEIGHT, DETECTION_WEIGHT = 0.05, 0.5, 0.05
# Words are carried by each third of an octave's rise and fall, over a few syllables.
SYLLABLES_FRAMES, SYLLABLES_STEP_FRAMES = 24, 8
THIRDS_EDGES_HZ = 150 * 2 ** ((np.arange(17) - 0.5) / 3)
SPOKEN_ENERGY = 2.0  # Of a third over those frames: about 23 dB under the voice.
LEAST_POWER = 1e-8

_BIN_HZ = (np.arange(BANDED_BINS)[:, None] + 0.5) * RATE / 2 / BANDED_BINS
_TO_THIRDS = torch.from_numpy((THIRDS_EDGES_HZ[:-1] <= _BIN_HZ) & (THIRDS_EDGES_HZ[1:] > _BIN_HZ)).float()


@torch.compile
def _compare_bins(
    output: Tensor, wanted: Tensor, echo_weights: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (a, b), (c, d) = output.unbind(2), wanted.unbind(2)
    power, wanted_power = a * a + b * b + LEAST_POWER, c * c + d * d + LEAST_POWER
    loudness, wanted_loudness = (torch.exp(LOUDNESS_EXPONENT / 2 * p.log()) for p in (power, wanted_power))
    excess = loudness - wanted_loudness
    cosine = (a * c + b * d) * torch.rsqrt(power * wanted_power)
    magnitude = (excess * excess * torch.where(excess < 0, VOICE_WEIGHT, echo_weights[:, None, None])).mean()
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


def weigh_echo(error: Tensor, wanted: Tensor) -> Tensor:
    """Each call's weight for what is left of echo and noise, from samples (call, sample)."""
    voice, rest = (part.square().mean(1) + LEAST_POWER for part in (wanted, error - wanted))
    clearness = (10 * torch.log10(voice / rest) - FAINT_DB) / (CLEAR_DB - FAINT_DB)
    return VOICE_WEIGHT ** clearness.clamp(0, 1)


def costs(
    output: Tensor, wanted: Tensor, echo_weights: Tensor, voice_logits: Tensor, talking: Tensor
) -> Tensor:
    """Of the magnitudes, the phases, the envelopes and the detection. The loss is their sum."""
    magnitude, phase, power, wanted_power = _compare_bins(output, wanted, echo_weights)
    envelope = _compare_envelopes(power, wanted_power)
    detection = nn.functional.binary_cross_entropy_with_logits(voice_logits, talking)
    return torch.stack(
        [magnitude, PHASE_WEIGHT * phase, ENVELOPE_WEIGHT * envelope, DETECTION_WEIGHT * detection]
    )
