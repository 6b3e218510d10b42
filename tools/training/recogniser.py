"""How differently a speech recogniser hears two spectrograms, by Whisper tiny's encoder."""

import torch
from torch import Tensor, nn
from transformers import WhisperModel
from transformers.audio_utils import mel_filter_bank

from echocfb.suppression.bands import BANDED_BINS
from tools.training.listening import HOP
from tools.training.precision import FAST_FLOAT
from tools.training.sources import RATE

MODEL = "openai/whisper-tiny"  # Never one of the models that judge the result.
MEL_BANDS, WHISPER_HOP, WHISPER_BINS = 80, 160, 200
WHISPER_WINDOW_ENERGY, WHISPER_DECADES = 150.0, 8.0  # Its log-mel spectrogram spans no more.
HEARD_RMS = 0.05


class Recogniser:
    def __init__(self) -> None:
        # On so few frames, the fused attention takes several times as long.
        whisper = WhisperModel.from_pretrained(MODEL, dtype=FAST_FLOAT, attn_implementation="eager")
        self._encoder = whisper.encoder.requires_grad_(False)
        # Our bins lie halfway between those of a plain transform.
        mels = mel_filter_bank(2 * BANDED_BINS + 1, MEL_BANDS, 0, RATE / 2, RATE, "slaney", "slaney")[1::2]
        scale = HEARD_RMS**2 * WHISPER_WINDOW_ENERGY * WHISPER_BINS / BANDED_BINS
        self._to_mels = torch.from_numpy(mels * scale).float()

    def difference(self, power: Tensor, wanted_power: Tensor) -> Tensor:
        """From powers (call, frame, bin) in which a voice has unit level."""
        least = (wanted_power @ self._to_mels).amax((1, 2), keepdim=True) * 10**-WHISPER_DECADES
        heard, said = self._hear(power, least), self._hear(wanted_power, least)
        return torch.stack([nn.functional.l1_loss(*pair) for pair in zip(heard, said, strict=True)]).mean()

    def _hear(self, power: Tensor, least: Tensor) -> list[Tensor]:
        encoder, mels = self._encoder, (power @ self._to_mels + least).transpose(1, 2)
        mels = nn.functional.interpolate(mels, scale_factor=HOP / WHISPER_HOP, mode="linear")
        units = nn.functional.gelu(encoder.conv1((mels.log10() / 4 + 1).to(FAST_FLOAT)))
        units = nn.functional.gelu(encoder.conv2(units)).transpose(1, 2)
        units, outputs = units + encoder.embed_positions.weight[: units.shape[1]], []
        for layer in encoder.layers:
            units = layer(units, None)
            outputs.append(nn.functional.layer_norm(units.float(), units.shape[-1:]))
        return outputs
