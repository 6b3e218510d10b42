"""The voices and rooms that scenes are made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import soundfile

from echocfb.errors import EchoCfbError
from echocfb.study.evaluation.rooms import measured_room, simulated_room
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.evaluation.talkers import Recording

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg")


@dataclass(frozen=True, eq=False)
class Material:
    """Dry speech and impulse responses. Without them: the bundled voices and simulated meeting rooms."""

    voices: Sequence[Recording] = ()
    rooms: Sequence[Recording] = ()

    def __post_init__(self) -> None:
        if len(self.voices) == 1:
            raise EchoCfbError("a scene needs at least two voices, one for each end")
        if any(len(samples) < rate for samples, rate in self.voices):
            raise EchoCfbError("each voice must last at least a second")

    def draw_voices(self, rng: np.random.Generator) -> tuple[list[Recording], list[Recording]]:
        """Voices for the far end and for the near end. No voice is at both."""
        voices = self.voices or _bundled_voices()
        shuffled = [voices[index] for index in rng.permutation(len(voices))]
        return shuffled[::2], shuffled[1::2]

    def draw_rooms(self, rng: np.random.Generator, count: int, sample_rate: int) -> list[np.ndarray]:
        """Unit-energy responses that start with the direct sound, all different if there are enough."""
        if not self.rooms:
            return [simulated_room(child, sample_rate) for child in rng.spawn(count)]
        order = np.resize(rng.permutation(len(self.rooms)), count).tolist()
        return [measured_room(*self.rooms[index], sample_rate) for index in order]


def read_recordings(folder: Path, pattern: str = "*") -> list[Recording]:
    """The first channel of each audio file in `folder` whose name matches, in order of name."""
    paths = [path for path in sorted(folder.glob(pattern)) if path.suffix.lower() in AUDIO_SUFFIXES]
    if not paths:
        raise EchoCfbError(f"no WAV, FLAC or Ogg file matches {folder / pattern}")
    files = (soundfile.read(path, dtype="float32", always_2d=True) for path in paths)
    return [(samples[:, 0], rate) for samples, rate in files]


@cache
def _bundled_voices() -> list[Recording]:
    return read_recordings(SAMPLES / "voices")
