"""A call's cleaned audio, which keeps its voice probability while it is held back or cut."""

from dataclasses import dataclass, field

import numpy as np

from echocfb.integrations.audio_format import Format
from echocfb.push_canceller.canceller import PushCanceller

VOICE_STEP_S = 0.01  # between readings; some transports bring 100 ms at a time


@dataclass(frozen=True)
class Cleaned:
    audio: bytes = b""
    """Interleaved int16."""
    voice_probability: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    """For each frame."""

    def __len__(self) -> int:
        return len(self.voice_probability)

    def __add__(self, later: "Cleaned") -> "Cleaned":
        return Cleaned(self.audio + later.audio, np.append(self.voice_probability, later.voice_probability))

    def split(self, frames: int) -> tuple["Cleaned", "Cleaned"]:
        audio, voice = self.audio, self.voice_probability
        size = frames * len(audio) // max(len(self), 1)
        return Cleaned(audio[:size], voice[:frames]), Cleaned(audio[size:], voice[frames:])


def clean(canceller: PushCanceller, mic: bytes, mic_format: Format) -> Cleaned:
    cleaned, step = Cleaned(), mic_format.size(VOICE_STEP_S)
    for start in range(0, len(mic), step):
        audio = canceller.process(mic[start : start + step])
        probability = canceller.stats.voice_probability or 0.0
        cleaned += Cleaned(audio, np.full(mic_format.frames(audio), probability, np.float32))
    return cleaned
