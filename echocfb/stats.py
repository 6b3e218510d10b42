"""What a canceller reports about itself."""

from dataclasses import dataclass
from typing import Literal

Status = Literal[
    "starting",
    "cancelling",
    "silent reference",
    "no echo found",
    "reference late",
    "clipping",
    "echo passing",
    "voice in reference",
    "same signal",
]


@dataclass(frozen=True)
class Stats:
    """A snapshot. With several microphones it describes the first, unless another hears much more."""

    erle_db: float
    """Microphone over output power in the last seconds of playback. A local voice lowers it."""
    linear_erle_db: float
    """The same, before the suppressor."""
    delay_ms: float | None
    """From the reference to its strongest echo: None until found, negative if the reference is late."""
    drift_ppm: float
    """How fast that delay grows."""
    mixing_weight: float
    """The fast filter's share of the echo estimate."""
    status: Status
    voice_probability: float | None = None
    """From 0 to 1: that the local person is talking now. None with the suppressor off, which judges it."""
