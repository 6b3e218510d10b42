"""What one pass of a canceller can give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from echocfb.pcm import Audio


@dataclass(frozen=True)
class Outputs(Generic[Audio]):
    """All are `latency_samples` late, so they line up with each other."""

    clean: Audio
    """What `process` returns."""
    linear: Audio
    """The same before the suppressor: the microphone less the echo estimate."""
    voice_probability: NDArray[np.float32] | None
    """For each frame and microphone, that the local person is talking. None with the suppressor off."""


def joined(pieces: Sequence[Outputs]) -> Outputs:
    """One after another."""
    clean, linear = zip(*((piece.clean, piece.linear) for piece in pieces), strict=True)
    voice = [piece.voice_probability for piece in pieces if piece.voice_probability is not None]
    return Outputs(np.concatenate(clean), np.concatenate(linear), np.concatenate(voice) if voice else None)
