"""Creates an output: the container follows the name, and keeps the sample format where it can."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO

import numpy as np
import soundfile

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import replacing
from echocfb.files.formats.clipping import counting_clipped
from echocfb.files.formats.labelling import labelling, wav_chunks
from echocfb.files.formats.sample_formats import WAV_CODINGS
from echocfb.files.formats.sndfile_writer import write_with_sndfile
from echocfb.files.formats.wav_writer import WavWriter
from echocfb.files.labels import Labels
from echocfb.files.paths import STANDARD_STREAM, VIDEO_MUXERS, AnyPath, is_stream
from echocfb.files.source import Source, Write

# Extension: libsndfile's container, and its subtype where there is no choice.
CONTAINERS = {
    ".wav": ("WAV", None),
    ".flac": ("FLAC", None),
    ".aiff": ("AIFF", None),
    ".aif": ("AIFF", None),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
}
MUXERS = {".m4a": "mp4", **VIDEO_MUXERS}
NEXT_BEST_SUBTYPES = {
    "PCM_S8": "PCM_U8",
    "PCM_U8": "PCM_S8",
    "PCM_32": "PCM_24",
    "FLOAT": "PCM_24",
    "DOUBLE": "PCM_24",
    "ALAC_20": "PCM_24",
    "ALAC_24": "PCM_24",
    "ALAC_32": "PCM_32",
}
MAX_AIFF_BYTES = 2**32 - 2**26  # its sizes have 32 bits, there is no longer form, and a cover may follow
VORBIS_SURROUND_CHANNELS = 6
NO_LABELS = Labels()


@contextmanager
def create_output(path: AnyPath, mic: Source) -> Iterator[Write]:
    """As `create_audio`, for the cleaned `mic`. A video file also gets the rest of `mic`'s recording.

    What is lost on the way is in `mic`'s warnings when the block has ended.
    """
    if is_in_place(path, mic):
        with _create_in_place(os.fspath(path), mic, 0) as [write]:
            yield write
    else:
        with create_audio(
            path, mic.sample_rate, mic.channels, mic.subtype, mic.labels, mic.warnings
        ) as write:
            yield write


@contextmanager
def create_mixed_output(path: AnyPath, mic: Source, channels: int) -> Iterator[Sequence[Write]]:
    """As `create_output`, with a function for the cleaned `mic`, which only a video keeps, and the mix's."""
    if is_in_place(path, mic):
        with _create_in_place(os.fspath(path), mic, channels) as writes:
            yield writes
    else:
        labels = mic.labels.of_channels([])
        with create_audio(path, mic.sample_rate, channels, mic.subtype, labels, mic.warnings) as write:
            yield (lambda _cleaned: None), write


def stored_subtype(path: AnyPath, wanted: str) -> str | None:
    """The sample format of an audio output, or None if its samples are coded."""
    container, coding = CONTAINERS.get(_extension(os.fspath(path)), ("", "coded"))
    return None if coding else _choose_subtype(container, wanted)


def is_in_place(path: AnyPath, mic: Source) -> bool:
    """Whether the output is `mic`'s recording, with its other streams."""
    return _extension(os.fspath(path)) in VIDEO_MUXERS and mic.origin is not None


@contextmanager
def _create_in_place(path: str, mic: Source, mix_channels: int) -> Iterator[list[Write]]:
    from echocfb.files.formats.media.writer import write_in_place_of

    with (
        replacing(path) as file,
        write_in_place_of(mic, file, path, VIDEO_MUXERS[_extension(path)], mix_channels) as writes,
        counting_clipped(writes[0], path, mic.warnings) as write_counted,
    ):
        yield [write_counted, *writes[1:]]


@contextmanager
def create_audio(
    path: AnyPath,
    sample_rate: int,
    channels: int,
    subtype: str = "PCM_16",
    labels: Labels = NO_LABELS,
    warnings: list[str] | None = None,
) -> Iterator[Write]:
    """Yield a function that appends float frames. The file appears, whole, when the block ends.

    "-" is standard output. It, and any other pipe, gets WAV.
    """
    path, warnings = os.fspath(path), [] if warnings is None else warnings
    if labels.channel_mask.bit_count() > channels:
        labels = replace(labels, channel_mask=0)
    extension = _extension(path)
    # libsndfile would take the channels for surround sound, and keep only the bass of one.
    muxer = "opus" if extension == ".opus" and channels > 2 else MUXERS.get(extension)
    if muxer:
        from echocfb.files.formats.media.writer import write_audio_alone

        with (
            replacing(path) as part,
            write_audio_alone(part, path, muxer, sample_rate, channels, subtype, labels, warnings) as write,
            counting_clipped(write, path, warnings) as write_counted,
        ):
            yield write_counted
        return
    if extension not in CONTAINERS:
        raise EchoCfbError(
            f"cannot write {path}: the name must end in one of {', '.join(CONTAINERS | MUXERS)}"
        )
    container, only_subtype = CONTAINERS[extension]
    subtype = only_subtype or _choose_subtype(container, subtype)
    with ExitStack() as stack:
        is_standard = path == STANDARD_STREAM
        file = sys.stdout.buffer if is_standard else stack.enter_context(replacing(path))
        if is_standard and file.isatty():
            raise EchoCfbError("refusing to write audio to a terminal: redirect standard output")
        layout, wav = (sample_rate, channels, subtype), None
        if container == "WAV":
            chunks, mask = wav_chunks(labels, path, warnings), labels.channel_mask
            wav = WavWriter(file, *layout, rewind=not is_stream(path), channel_mask=mask, chunks=chunks)
        else:
            file = stack.enter_context(labelling(file, path, container, channels, labels, warnings))
        write = wav.write if wav else stack.enter_context(_write_coded(file, path, container, *layout))
        is_float = subtype in ("FLOAT", "DOUBLE")
        yield write if is_float else stack.enter_context(counting_clipped(write, path, warnings))
        if wav:
            wav.finish()


@contextmanager
def _write_coded(
    file: IO[bytes], path: str, container: str, sample_rate: int, channels: int, subtype: str
) -> Iterator[Write]:
    if subtype == "VORBIS" and channels == VORBIS_SURROUND_CHANNELS:
        raise EchoCfbError(
            f"cannot write {path}: Vorbis keeps only the bass of the sixth channel; use .opus or .flac"
        )
    with ExitStack() as stack:
        try:
            encode = stack.enter_context(write_with_sndfile(file, sample_rate, channels, container, subtype))
        except soundfile.LibsndfileError as error:
            raise EchoCfbError(
                f"cannot write {path}: that format cannot hold {channels}-channel audio "
                f"at {sample_rate} Hz; use .wav"
            ) from error

        def write(samples: np.ndarray) -> None:
            encode(samples)
            if container == "AIFF" and file.tell() > MAX_AIFF_BYTES:
                raise EchoCfbError(f"cannot write {path}: AIFF ends at 4 GiB; use .wav or .flac")

        yield write


def _extension(path: str) -> str:
    return ".wav" if is_stream(path) or os.path.isdir(path) else os.path.splitext(path)[1].lower()


def _choose_subtype(container: str, wanted: str) -> str:
    for subtype in (wanted, NEXT_BEST_SUBTYPES.get(wanted, "")):
        if subtype in (*WAV_CODINGS, "PCM_S8") and soundfile.check_format(container, subtype):
            return subtype
    return "PCM_16"
