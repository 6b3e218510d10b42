"""Finds the pairs in a folder by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from echocfb.errors import EchoCfbError

# call_mic.wav with call_lpb.wav, or mic.wav with ref.wav in a folder of their own.
PAIR_MEMBER = re.compile(
    r"(?P<prefix>.*[_\-. ])?(?:(?P<mic>mic|microphone)|lpb|loopback|ref|reference)"
    r"\.(?:wav|rf64|w64|flac|aiff?|aifc|caf|au|og[ga]|opus|mp3|m4a|mp4|aac|webm|mka|wma|amr)",
    re.IGNORECASE | re.DOTALL,
)
LOSSLESS_EXTENSIONS = (".wav", ".flac", ".aiff", ".aif")
OUTPUT_WORD = "cancelled"  # not "clean", which data sets use for their ground truth


@dataclass(frozen=True)
class Pair:
    """The files that share a folder and a prefix. They are a usable pair if `problem` is None."""

    name: str
    output_stem: Path  # relative to the output folder
    mics: tuple[Path, ...]
    references: tuple[Path, ...]

    @property
    def problem(self) -> str | None:
        for role, paths, others in (
            ("microphone", self.mics, self.references),
            ("reference", self.references, self.mics),
        ):
            if not paths:
                return f"no {role} goes with {others[0]}"
            if len(paths) > 1:
                return f"more than one {role}: {', '.join(map(str, paths))}"
        return None

    @property
    def output(self) -> Path:
        """Relative to the output folder. A lossy microphone is not encoded a second time."""
        extension = self.mics[0].suffix.lower()
        return Path(f"{self.output_stem}{extension if extension in LOSSLESS_EXTENSIONS else '.wav'}")


def find_pairs(folder: Path) -> list[Pair]:
    """Search the folder and all below it, except what is hidden."""
    if not folder.is_dir():
        raise EchoCfbError(f"{folder} is not a folder")
    groups: dict[tuple[Path, str], tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    for path in _files_below(folder, ancestors=frozenset()):
        if match := PAIR_MEMBER.fullmatch(path.name):
            mics, references = groups[path.parent.relative_to(folder), match["prefix"] or ""]
            (mics if match["mic"] else references).append(path)
    if not groups:
        raise EchoCfbError(
            f"no pairs in {folder}: expected NAME_mic.wav with NAME_lpb.wav or NAME/mic.wav with NAME/ref.wav"
        )
    return [
        Pair(
            (place / prefix[:-1]).as_posix(), place / f"{prefix}{OUTPUT_WORD}", tuple(mics), tuple(references)
        )
        for (place, prefix), (mics, references) in sorted(groups.items())
    ]


def _files_below(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    """Follows links to folders, though not in circles, and passes over a folder it cannot list."""
    if folder.resolve() in ancestors or not os.access(folder, os.R_OK | os.X_OK):
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            yield from _files_below(path, ancestors | {folder.resolve()})
        else:
            yield path
