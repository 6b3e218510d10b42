"""Finds the pairs in a folder by their names, and the single files that hold both sides."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.paths import VIDEO_MUXERS

# call_mic.wav with call_lpb.wav, or mic.wav with ref.wav in a folder of their own.
PAIR_MEMBER = re.compile(
    r"(?P<prefix>.*[_\-. ])?(?:(?P<mic>mic|microphone)|lpb|loopback|ref|reference)(?:\.[^.]*)?",
    re.IGNORECASE | re.DOTALL,
)
USUAL_EXTENSIONS = {
    *("wav", "rf64", "w64", "flac", "aif", "aiff", "aifc", "caf", "au", "ogg", "oga", "opus"),
    *("mp3", "m4a", "mp4", "aac", "webm", "mka", "wma", "amr"),
}
OTHER_EXTENSIONS = {
    "mkv",
    "mov",
    "3gp",
    "3g2",
    "m4v",
    "avi",
    "flv",
    "mts",
    "m2ts",
    "mpg",
    "wmv",
    "ogv",
    "ac3",
}
LOSSLESS_EXTENSIONS = (".wav", ".flac", ".aiff", ".aif")
REPORT_NAME = "summary.csv"
OUTPUT_WORD = "cancelled"  # not "clean", which data sets use for their ground truth


@dataclass(frozen=True, slots=True)
class Pair:
    """The files that share a folder and a prefix, or one file as both sides. Usable if `problem` is None."""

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
        """Relative to the output folder. Lossy audio is not encoded again, unless it is part of a video."""
        extension = self.mics[0].suffix.lower()
        is_kept = extension in LOSSLESS_EXTENSIONS or (
            extension in VIDEO_MUXERS and self.mics == self.references
        )
        return Path(f"{self.output_stem}{extension if is_kept else '.wav'}")


@dataclass(frozen=True)
class Survey:
    pairs: list[Pair]
    passed_over: list[Path]


def find_pairs(folder: Path) -> list[Pair]:
    return survey(folder).pairs


def survey(
    folder: Path, output_folder: Path | None = None, *, has_tracks: bool = False, has_channels: bool = False
) -> Survey:
    """Search the folder and all below it, except what is hidden and the results in `output_folder`.

    A recording with no partner holds both sides if tracks were chosen, or if channels were and there is no
    pair for them to be meant for.
    """
    if not folder.is_dir():
        raise EchoCfbError(f"{folder} is not a folder")
    files = [path for path in _files_below(folder, frozenset()) if not _is_result(path, output_folder)]
    pairs = _named_pairs(folder, files)
    whole_pairs = [pair for pair in pairs if pair.mics and pair.references]
    if has_tracks or (has_channels and not whole_pairs):
        singles = [path for path in _outside(whole_pairs, files) if _is_recording(path)]
        pairs = whole_pairs + _single_pairs(folder, singles, whole_pairs)
    if not pairs:
        raise EchoCfbError(
            f"no pairs in {folder}: expected NAME_mic.wav with NAME_lpb.wav or NAME/mic.wav with "
            "NAME/ref.wav; for files that hold both sides, give --mic-track and --reference-track, or "
            "--reference-channel"
        )
    return Survey(pairs, _outside(pairs, files))


def _named_pairs(folder: Path, files: list[Path]) -> list[Pair]:
    groups: dict[tuple[Path, str], tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    for path in files:
        if (match := PAIR_MEMBER.fullmatch(path.name)) and _is_recording(path):
            mics, references = groups[path.parent.relative_to(folder), match["prefix"] or ""]
            (mics if match["mic"] else references).append(path)
    return [
        Pair((place / prefix[:-1]).as_posix(), place / f"{prefix}{OUTPUT_WORD}", *map(_preferred, sides))
        for (place, prefix), sides in sorted(groups.items())
    ]


def _preferred(paths: list[Path]) -> tuple[Path, ...]:
    """call_mic.wav beside call_mic.mkv was most likely taken from it, and is no second microphone."""
    return tuple([path for path in paths if path.suffix[1:].lower() in USUAL_EXTENSIONS] or paths)


def _single_pairs(folder: Path, paths: list[Path], others: list[Pair]) -> list[Pair]:
    """call.mp3 and call.wav keep their extensions in their names, or they would share an output."""
    places = [path.relative_to(folder) for path in paths]
    claims = Counter(place.with_suffix("").as_posix().casefold() for place in places)
    claims.update(pair.name.casefold() for pair in others)
    pairs = []
    for path, place in zip(paths, places, strict=True):
        name = place.with_suffix("").as_posix()
        name = name if claims[name.casefold()] == 1 else place.as_posix()
        pairs.append(Pair(name, Path(f"{name}_{OUTPUT_WORD}"), (path,), (path,)))
    return pairs


def _outside(pairs: list[Pair], files: list[Path]) -> list[Path]:
    taken = {path for pair in pairs for path in (*pair.mics, *pair.references)}
    return [path for path in files if path not in taken]


def _is_result(path: Path, output_folder: Path | None) -> bool:
    is_named_so = path.stem.endswith(OUTPUT_WORD) or path.name == REPORT_NAME
    return is_named_so and output_folder is not None and output_folder.resolve() in path.resolve().parents


def _is_recording(path: Path) -> bool:
    """A name that promises audio is believed, so that a broken file gets its row. Other files are tried."""
    if path.suffix[1:].lower() in USUAL_EXTENSIONS | OTHER_EXTENSIONS:
        return True
    from echocfb.files.formats.reader import open_audio

    if path.is_file():
        with suppress(EchoCfbError), open_audio(path):
            return True
    return False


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
