"""The layout of the bytes that both frameworks pass around."""

from typing import NamedTuple

import numpy as np

from echocfb.pcm import INT16_FULL_SCALE


class Format(NamedTuple):
    """Of interleaved int16 bytes."""

    sample_rate: int
    channels: int

    def frames(self, audio: bytes) -> int:
        return len(audio) // (2 * self.channels)

    def seconds(self, audio: bytes) -> float:
        return self.frames(audio) / self.sample_rate

    def size(self, seconds: float) -> int:
        """In bytes."""
        return 2 * self.channels * max(round(seconds * self.sample_rate), 0)


def power(audio: bytes) -> float:
    """Full scale is 1."""
    return float(np.mean((np.frombuffer(audio, "<i2") / INT16_FULL_SCALE) ** 2)) if audio else 0.0
