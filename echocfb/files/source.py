"""An open recording, whatever decodes it, and the limits on what is accepted."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.labels import Labels
from echocfb.limits import MIN_SAMPLE_RATE

MAX_FILE_SAMPLE_RATE = 768_000
MAX_FILE_CHANNELS = 256
BLOCK_FRAMES = 16_384

Blocks = Iterator[np.ndarray]  # float32 (frames, channels), full scale at 1
Write = Callable[[np.ndarray], None]  # appends such a block to an output
LOSSLESS = "lossless"  # stands for every codec that gives back the samples it was given


class NotAudioError(EchoCfbError):
    def __init__(self, name: str, hint: str = "") -> None:
        super().__init__(f"{name} is not audio in a format that can be read" + (f": {hint}" if hint else ""))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return EchoCfbError, (str(self),)


@dataclass(frozen=True)
class Track:
    number: int  # from 1, among the audio tracks
    title: str
    channels: int
    codec: str = ""  # empty if nothing decodes it
    subtype: str = "PCM_16"
    channel_mask: int = 0


@dataclass(frozen=True)
class Origin:
    """Where a source lies in a media file, so that a cleaned track can take its place."""

    path: str
    track: Track
    start_s: float  # the timestamp of the track's first sample
    lead_frames: int  # silence that was put before it, because the other side starts earlier
    creep: list[tuple[float, float]]  # as in `Timeline`; grows as the blocks are read


@dataclass
class Source:
    """`frames` is the length expected, or None. `warnings` fills up as the blocks are read.

    `blocks` is called once. `again` reads the same from the start, on its own, and is None for a pipe.
    """

    name: str
    sample_rate: int
    channels: int
    subtype: str  # libsndfile's name for the sample format
    frames: int | None
    blocks: Callable[[], Blocks]
    warnings: list[str] = field(default_factory=list)
    codec: str = LOSSLESS
    origin: Origin | None = None
    again: Callable[[], Blocks] | None = None
    labels: Labels = field(default_factory=Labels)

    def __post_init__(self) -> None:
        check_layout(self.name, self.sample_rate, self.channels)

    def warn_truncated(self, frames_read: int, missing_s: float = 0.0, filled_s: float = 0.0) -> None:
        """`frames_read` includes `filled_s` of silence, and `missing_s` more was due after them."""
        read_s = frames_read / self.sample_rate - filled_s
        lost = f", and {missing_s + filled_s:.2f} s could not" if missing_s + filled_s > 0 else ""
        self.warnings.append(f"{self.name} is truncated or damaged: only {read_s:.2f} s could be read{lost}")


@dataclass(frozen=True)
class Recording:
    """An open file. `open_tracks` takes their numbers, and starts them all when the earliest does."""

    name: str
    tracks: tuple[Track, ...]
    open_tracks: Callable[[Sequence[int]], list[Source]]


def with_second_reading(source: Source) -> tuple[Blocks, Blocks]:
    """Two readings of the blocks. Of a pipe, what one has read and the other has not is held in memory."""
    if source.again:
        return source.blocks(), source.again()
    one, other = itertools.tee(source.blocks())
    return one, other


def silence(frames: int, channels: int) -> Blocks:
    for start in range(0, frames, BLOCK_FRAMES):
        yield np.zeros((min(BLOCK_FRAMES, frames - start), channels), np.float32)


def check_layout(name: str, sample_rate: int, channels: int) -> None:
    if not MIN_SAMPLE_RATE <= sample_rate <= MAX_FILE_SAMPLE_RATE:
        raise EchoCfbError(
            f"{name} has a sample rate of {sample_rate} Hz; "
            f"the limits are {MIN_SAMPLE_RATE} to {MAX_FILE_SAMPLE_RATE} Hz"
        )
    if not 1 <= channels <= MAX_FILE_CHANNELS:
        raise EchoCfbError(f"{name} has {channels} channels; the limits are 1 to {MAX_FILE_CHANNELS}")
