"""The speech, music, noises and rooms that training scenes are made from. docs/training.md credits them."""

import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import soxr

from echocfb import EchoCfbError
from echocfb.study.evaluation.material import read_recordings
from echocfb.study.evaluation.rooms import measured_room

RATE = 16000
SHARE = Path("/usr/share")
DEBIAN_PACKAGES = (
    "espeak-ng ffmpeg asterisk-core-sounds-en-g722 asterisk-core-sounds-es-g722 asterisk-core-sounds-fr-g722 "
    "asterisk-core-sounds-it-g722 asterisk-core-sounds-ru-g722 asterisk-moh-opsound-g722 festvox-ru "
    "fillets-ng-data fillets-ng-data-cs fillets-ng-data-nl klettres-data ktuberling-data"
)
ESPEAK_VARIANTS = ("m1", "m2", "m3", "m5", "m7", "f1", "f2", "f3", "f4", "f5", "klatt", "klatt3")
ESPEAK_TEXT = SHARE / "common-licenses/Apache-2.0"  # Any long text will do.


@dataclass(frozen=True)
class Sources:
    corpora: list[list[np.ndarray]]  # Each holds one long recording a voice.
    corpus_shares: list[float]
    music: list[np.ndarray]
    noises: list[np.ndarray]
    rooms: list[np.ndarray]

    def draw_voice(self, rng: np.random.Generator) -> np.ndarray:
        corpus = self.corpora[rng.choice(len(self.corpora), p=self.corpus_shares)]
        return corpus[rng.integers(len(corpus))]

    def draw_music(self, rng: np.random.Generator) -> np.ndarray:
        return self.music[rng.integers(len(self.music))]


def load_sources(speech: Sequence[Path], noise: Path, rooms: Path) -> Sources:
    fillets = SHARE / "games/fillets-ng/sound"
    words = [*sorted((SHARE / "klettres").glob("*/")), *sorted((SHARE / "ktuberling/sounds").glob("*/"))]
    corpora = [
        (0.76, [voice for folder in speech for voice in _resampled(folder)]),
        (
            0.05,
            [_g722(folder.glob("*.g722")) for folder in sorted((SHARE / "asterisk/sounds").glob("*_*_*"))],
        ),
        (0.02, [_joined(SHARE.glob("festival/voices/russian/*/wav/*.wav"), 150)]),
        (
            0.08,
            [
                _joined(fillets.glob(f"*/{tongue}/*-{role}-*.ogg"), 300)
                for tongue in ("cs", "nl")
                for role in "mv"
            ],
        ),
        (0.05, [_joined(folder.rglob("*.ogg"), 60) for folder in words]),
        (0.04, [_espeak(variant, index) for index, variant in enumerate(ESPEAK_VARIANTS)]),
    ]
    usable = [[_unit_level(voice) for voice in voices if len(voice) > 3 * RATE] for _, voices in corpora]
    if not all(usable):
        raise EchoCfbError(f"some speech is missing: apt-get install {DEBIAN_PACKAGES}")
    return Sources(
        corpora=usable,
        corpus_shares=[share for share, _ in corpora],
        music=[
            _unit_level(_g722((SHARE / "asterisk/moh").glob("*.g722"))),
            _unit_level(_joined((SHARE / "games/fillets-ng/music").glob("*.ogg"), 20)),
        ],
        noises=[_unit_level(np.trim_zeros(sound)) for sound in _resampled(noise)],
        rooms=[measured_room(response, rate, RATE) for response, rate in read_recordings(rooms)],
    )


def _resampled(folder: Path) -> list[np.ndarray]:
    return [soxr.resample(samples, rate, RATE) for samples, rate in read_recordings(folder)]


def _unit_level(samples: np.ndarray) -> np.ndarray:
    return (samples / np.sqrt(np.mean(samples**2))).astype(np.float32)


def _joined(paths: Iterable[Path], most_files: int) -> np.ndarray:
    """Short recordings end to end, each cut to its sound and brought to one level."""
    parts = [np.zeros(0, np.float32)]
    listed = sorted(paths)
    for path in listed[:: len(listed) // most_files + 1]:
        samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
        if len(samples) > rate // 10 and samples[:, 0].any():
            mono = soxr.resample(samples[:, 0], rate, RATE)
            loud = np.flatnonzero(np.abs(mono) > 0.02 * np.abs(mono).max())
            parts.append(_unit_level(mono[max(loud[0] - RATE // 20, 0) : loud[-1] + RATE // 10]))
    return np.concatenate(parts)


def _g722(paths: Iterable[Path]) -> np.ndarray:
    coded = b"".join(path.read_bytes() for path in sorted(paths))
    command = ["ffmpeg", "-v", "error", "-f", "g722", "-i", "-", "-f", "f32le", "-"]
    return np.frombuffer(
        subprocess.run(command, input=coded, capture_output=True, check=True).stdout, np.float32
    )


def _espeak(variant: str, index: int) -> np.ndarray:
    text = " ".join(ESPEAK_TEXT.read_text().split()[100 * index :][:150])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "voice.wav"
        subprocess.run(["espeak-ng", "-v", f"en+{variant}", "-w", path, "--", text], check=True)
        return _joined([path], 1)
