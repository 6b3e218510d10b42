"""An open recording, whatever decodes it, and the limits on what is accepted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.limits import MIN_SAMPLE_RATE

MAX_FILE_SAMPLE_RATE = 768_000
MAX_FILE_CHANNELS = 256
BLOCK_FRAMES = 16_384

Blocks = Iterator[np.ndarray]  # float32 (frames, channels), full scale at 1


@dataclass
class Source:
    """`frames` is the length expected, or None. `warnings` fills up as the blocks are read."""

    name: str
    sample_rate: int
    channels: int
    subtype: str  # libsndfile's name for the sample format
    frames: int | None
    blocks: Callable[[], Blocks]
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_layout(self.name, self.sample_rate, self.channels)

    def warn_truncated(self, frames_read: int) -> None:
        self.warnings.append(
            f"{self.name} is truncated or damaged: only {frames_read / self.sample_rate:.2f} s could be read"
        )


def check_layout(name: str, sample_rate: int, channels: int) -> None:
    if not MIN_SAMPLE_RATE <= sample_rate <= MAX_FILE_SAMPLE_RATE:
        raise EchoCfbError(
            f"{name} has a sample rate of {sample_rate} Hz; "
            f"the limits are {MIN_SAMPLE_RATE} to {MAX_FILE_SAMPLE_RATE} Hz"
        )
    if not 1 <= channels <= MAX_FILE_CHANNELS:
        raise EchoCfbError(f"{name} has {channels} channels; the limits are 1 to {MAX_FILE_CHANNELS}")
