"""A call's cleaned audio, which keeps its voice probability while it is held back or cut."""

from dataclasses import dataclass, field

import numpy as np

from echocfb.canceller import EchoCanceller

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


def clean(canceller: EchoCanceller, mic: bytes, reference: np.ndarray) -> Cleaned:
    step, frame_bytes = round(VOICE_STEP_S * canceller.sample_rate), 2 * canceller.mic_channels
    pieces, voice_probability = [], np.empty(len(reference), np.float32)
    for start in range(0, len(reference), step):
        end = start + step
        pieces.append(canceller.process(mic[start * frame_bytes : end * frame_bytes], reference[start:end]))
        voice_probability[start:end] = canceller.stats.voice_probability or 0.0
    return Cleaned(b"".join(pieces), voice_probability)
