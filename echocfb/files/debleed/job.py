"""From the input files to a folder with a file for each."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import scratch_folder_beside
from echocfb.files.debleed.cleaning import MAX_MICS, MicSummary, plan_cleanings
from echocfb.files.debleed.mix import write_mix
from echocfb.files.formats.reader import open_recording
from echocfb.files.formats.writer import CONTAINERS, MUXERS, create_output, stored_subtype
from echocfb.files.outputs import writing_outputs
from echocfb.files.paths import STANDARD_STREAM, VIDEO_MUXERS, AnyPath, identify
from echocfb.files.pipeline import Progress
from echocfb.files.removed import create_removed
from echocfb.files.sides.channels import select_channels, with_audio
from echocfb.files.sides.tracks import listed
from echocfb.files.source import BLOCK_FRAMES, Blocks, Recording, Source
from echocfb.files.spool import Spool
from echocfb.files.tape import Tape


def debleed_files(
    paths: Sequence[AnyPath],
    folder: AnyPath,
    *,
    options: Mapping[str, Any] | None = None,
    tracks: Sequence[int] = (),
    channels: Sequence[int] = (),
    removed_folder: AnyPath | None = None,
    mix: bool = False,
    force: bool = False,
    on_progress: Progress | None = None,
) -> tuple[list[tuple[Path, MicSummary]], Path | None]:
    """Each file is a microphone. Of a single file, its tracks are, or else the channels of its one track.

    Returns each microphone's output and summary, and where the mix is.
    """
    folders = [folder, *filter(None, [removed_folder])]
    if STANDARD_STREAM in [os.fspath(path) for path in (*paths, *folders)]:
        raise EchoCfbError("debleed takes files and a folder, not '-'")
    for place in folders:
        if os.path.exists(place) and not os.path.isdir(place):
            raise EchoCfbError(f"{os.fspath(place)} is not a folder")
    if len({identify(path) for path in paths}) < len(paths):
        raise EchoCfbError("the same file is given twice")
    if len(paths) > 1 and (tracks or channels):
        raise EchoCfbError("--track and --channel choose within a single file")
    with ExitStack() as stack:
        recordings = [stack.enter_context(open_recording(path)) for path in paths]
        by_file = [_open_tracks(recording, tracks, is_alone=len(paths) == 1) for recording in recordings]
        outputs = _name_outputs(list(map(Path, paths)), Path(folder), [len(its) > 1 for its in by_file])
        mics = [source for its in by_file for source in its]
        removed = _name_removed(outputs, mics, Path(removed_folder)) if removed_folder else []
        mix_path = _name_mix(outputs, Path(folder)) if mix else None
        written = [*outputs, *removed, *filter(None, [mix_path])]
        stack.enter_context(writing_outputs(chosen=written, inputs=paths, force=force))
        is_divided = len(mics) == 1
        if channels and not is_divided:
            raise EchoCfbError("--channel needs a single track: choose it with --track")
        chosen = _choose_channels(mics[0], channels) if is_divided else []
        cleanings = plan_cleanings([_channel(mics[0], number) for number in chosen] or mics, options or {})
        for place in folders:
            os.makedirs(place, exist_ok=True)
        writing = _Writing(mics, removed, on_progress)
        spools = [Spool(cleaning.blocks(), cleaning.mic.channels) for cleaning in cleanings if mix]
        cleaned = [spool.blocks() for spool in spools] or [cleaning.blocks() for cleaning in cleanings]
        if is_divided:
            writing.write(outputs[0], mics[0], _interleaved(mics[0], dict(zip(chosen, cleaned, strict=True))))
        elif len(paths) == 1:
            writing.write_tracks(outputs[0], mics, cleaned)
        else:
            for output, mic, blocks in zip(outputs, mics, cleaned, strict=True):
                writing.write(output, mic, blocks)
        if mix_path:
            write_mix(mix_path, cleanings, spools)
    return [(outputs[index % len(outputs)], its.summary()) for index, its in enumerate(cleanings)], mix_path


def _open_tracks(recording: Recording, numbers: Sequence[int], *, is_alone: bool) -> list[Source]:
    if not is_alone and len(recording.tracks) > 1:
        raise EchoCfbError(
            f"{recording.name} has several audio tracks, so give it alone: {listed(recording.tracks)}"
        )
    for number in numbers:
        if not 1 <= number <= len(recording.tracks):
            raise EchoCfbError(
                f"--track {number}: {recording.name} has the tracks {listed(recording.tracks)}"
            )
    # Each on its own, since they are not read in step.
    chosen = sorted(set(numbers)) or [track.number for track in recording.tracks]
    return [with_audio(recording.open_tracks([number])[0]) for number in chosen]


def _choose_channels(source: Source, numbers: Sequence[int]) -> list[int]:
    for number in numbers:
        if not 1 <= number <= source.channels:
            raise EchoCfbError(
                f"--channel {number}: the channels of {source.name} are 1 to {source.channels}"
            )
    chosen = sorted(set(numbers)) or list(range(1, source.channels + 1))
    if not 2 <= len(chosen) <= MAX_MICS:
        raise EchoCfbError(
            f"debleed takes 2 to {MAX_MICS} microphones, and {source.name} gives {len(chosen)}: "
            + ("give a file for each" if source.channels == 1 else "choose them with --channel")
        )
    return chosen


def _channel(source: Source, number: int) -> Source:
    return select_channels(replace(source, blocks=source.again or source.blocks), [number], 1, "--channel")


def _interleaved(source: Source, cleaned: Mapping[int, Blocks]) -> Blocks:
    """The source, with these channels cleaned and the others as they are."""
    tapes = {number: Tape(blocks, 1) for number, blocks in cleaned.items()}
    position = 0
    for block in source.blocks():
        block = np.array(block)
        for number, tape in tapes.items():
            tape.forget_before(position)
            block[:, number - 1] = tape.read(position, len(block))[:, 0]
        position += len(block)
        yield block
    for tape in tapes.values():
        tape.frames_from(position, BLOCK_FRAMES)  # lets each cleaning end


def _name_outputs(paths: list[Path], folder: Path, has_tracks: list[bool]) -> list[Path]:
    """Inputs of one name, as two recorders may give, are told apart by their folders, or else by number."""
    names = []
    for path, is_multitrack in zip(paths, has_tracks, strict=True):
        writable, otherwise = (VIDEO_MUXERS, ".mkv") if is_multitrack else (CONTAINERS | MUXERS, ".wav")
        names.append(path.name if path.suffix.lower() in writable else path.stem + otherwise)
    folded = [name.casefold() for name in names]
    folders = [path.resolve().parent.parts[1:] for path in paths]
    for depth in range(1, 2 + max(map(len, folders))):
        told_apart = [
            name if folded.count(name.casefold()) == 1 else "-".join([*parts[-depth:], name])
            for parts, name in zip(folders, names, strict=True)
        ]
        if len({name.casefold() for name in told_apart}) == len(names):
            return [folder / name for name in told_apart]
    return [folder / f"{number}-{name}" for number, name in enumerate(names, 1)]


def _name_mix(outputs: list[Path], folder: Path) -> Path:
    name = "mix.wav"
    while name in (output.name.casefold() for output in outputs):
        name = f"mix-{name}"
    return folder / name


def _name_removed(outputs: list[Path], mics: list[Source], folder: Path) -> list[Path]:
    """As the outputs if those are lossless audio, and otherwise a WAV file for each microphone."""
    if len(mics) > len(outputs):
        numbers = [mic.origin.track.number for mic in mics if mic.origin]
        return [folder / f"{outputs[0].name}.track{number}.wav" for number in numbers]
    return [folder / (path.name if stored_subtype(path, "FLOAT") else f"{path.name}.wav") for path in outputs]


class _Writing:
    """`removed` is empty, or has a file for each of the sources, which are written in their order."""

    def __init__(
        self, sources: Sequence[Source], removed: Sequence[Path], on_progress: Progress | None
    ) -> None:
        self._removed, self._on_progress, self._done_s = iter(removed), on_progress, 0.0
        self._total_s = sum((source.frames or 0) / source.sample_rate for source in sources) or None

    def write(self, output: Path, source: Source, blocks: Iterator[np.ndarray]) -> None:
        removed = next(self._removed, None)
        with (
            create_output(output, source) as write,
            create_removed(removed, source, source.again(), stored_subtype(output, source.subtype))
            if removed and source.again
            else nullcontext() as write_removed,
        ):
            for block in blocks:
                write(block)
                if write_removed:
                    write_removed(block)
                self._done_s += len(block) / source.sample_rate
                if self._on_progress:
                    self._on_progress(self._done_s, self._total_s)

    def write_tracks(self, output: Path, sources: Sequence[Source], cleaned: Sequence[Blocks]) -> None:
        """One track is replaced at a time, each in a copy that has the earlier ones."""
        with scratch_folder_beside(output) as scratch:
            earlier: Path | None = None
            for index, source in enumerate(sources):
                if earlier and source.origin:
                    with open_recording(earlier) as copy:  # whose clock may start elsewhere
                        placed = copy.open_tracks([source.origin.track.number])[0].origin
                    assert placed is not None
                    source = replace(source, origin=replace(placed, creep=source.origin.creep))
                target = output if index == len(sources) - 1 else Path(scratch, f"{index}{output.suffix}")
                self.write(target, source, cleaned[index])
                if earlier:
                    earlier.unlink()
                earlier = target
