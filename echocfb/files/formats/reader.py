"""Opens any recording, in a file or a pipe, choosing the decoder by the content and never by the name."""

import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO

from echocfb.errors import EchoCfbError
from echocfb.files.formats.sndfile_reader import open_with_sndfile
from echocfb.files.formats.wav_header import OPENING_BYTES, is_wav, read_trailing_labels, read_wav_header
from echocfb.files.formats.wav_reader import wav_source
from echocfb.files.labels import Labels, without_loudness
from echocfb.files.paths import STANDARD_STREAM, AnyPath
from echocfb.files.source import Blocks, NotAudioError, Recording, Source, Track, silence

TRIAL_BYTES = 1 << 15
# Formats whose first TRIAL_BYTES may be all header, or useless without an index at the end.
LONG_HEADER = re.compile(
    rb"ID3|fLaC|OggS|FORM|caff|riff|\x1aE\xdf\xa3|0&\xb2u|....(ftyp|moov|mdat|wide)", re.S
)


@contextmanager
def open_audio(path: AnyPath) -> Iterator[Source]:
    """Open a recording's first track, to be read once, from start to end. "-" is standard input."""
    with open_recording(path) as recording:
        yield recording.open_tracks([1])[0]


@contextmanager
def open_recording(path: AnyPath) -> Iterator[Recording]:
    path = os.fspath(path)
    name = "standard input" if path == STANDARD_STREAM else path
    with ExitStack() as stack:
        try:
            if path != STANDARD_STREAM:
                file: IO[bytes] = stack.enter_context(open(path, "rb"))
            elif sys.stdin is None or sys.stdin.isatty():
                raise EchoCfbError("no audio is piped to standard input")
            else:
                file = sys.stdin.buffer
            recording = _open_decoder(file, path, name, stack)
        except OSError as error:
            raise EchoCfbError(f"cannot read {name}: {error.strerror or error}") from error
        is_pipe = path == STANDARD_STREAM or not os.path.isfile(path)
        yield (
            recording
            if is_pipe
            else replace(recording, open_tracks=partial(_open_rereadable, recording, path))
        )


def _open_rereadable(recording: Recording, path: str, numbers: Sequence[int]) -> list[Source]:
    def again(number: int, lead_frames: int) -> Blocks:
        with open_recording(path) as reopened:
            source = reopened.open_tracks([number])[0]
            yield from silence(lead_frames, source.channels)
            yield from source.blocks()

    sources = recording.open_tracks(numbers)
    for number, source in zip(numbers, sources, strict=True):
        source.again = partial(again, number, source.origin.lead_frames if source.origin else 0)
    return sources


def _open_decoder(file: IO[bytes], path: str, name: str, stack: ExitStack) -> Recording:
    is_stream = path == STANDARD_STREAM or not stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    opening = file.read(OPENING_BYTES)
    if not opening:
        raise EchoCfbError(f"{name} is empty")
    if not is_wav(opening):
        return _open_file(_spool(opening, file, name, stack) if is_stream else path, opening, name, stack)
    header = read_wav_header(opening, file, name)
    bytes_left = None if is_stream else os.path.getsize(path) - file.tell()
    chunks = header.chunks + (() if is_stream else read_trailing_labels(file, header))
    if header.subtype is not None:
        source = wav_source(file, header, name, bytes_left)
    elif bytes_left is None:
        raise EchoCfbError(f"{name} is a compressed WAV, which can be read from a file but not a pipe")
    else:
        source = _open_file(path, opening, name, stack).open_tracks([1])[0]
        if source.origin and bytes_left and (header.data_bytes or 0) > bytes_left:
            source = _cut_short(source, (header.data_bytes or 0) / bytes_left - 1)
    kept = tuple(map(without_loudness, chunks))
    return _one_track(source, Labels(None, kept, header.channel_mask, header.sample_rate, source.frames or 0))


def _cut_short(source: Source, missing_share: float) -> Source:
    """FFmpeg notices that a WAV file ends early only if that spoils a packet."""

    def blocks() -> Blocks:
        frames_read = 0
        for block in source.blocks():
            frames_read += len(block)
            yield block
        source.warnings.clear()
        source.warn_truncated(frames_read, missing_share * frames_read / source.sample_rate)

    return replace(source, blocks=blocks)


def _open_file(path: str, opening: bytes, name: str, stack: ExitStack) -> Recording:
    """Through libsndfile if it reads the whole of it correctly, and otherwise through PyAV."""
    is_tagged = opening.startswith(b"ID3")
    # libsndfile guesses the length of MPEG audio, prints complaints about it, and takes other data for it.
    source = None if is_tagged or opening[0] == 0xFF else _try_sndfile(path, name, stack)
    if source and not opening.startswith((b"OggS", b"fLaC")):
        return _one_track(source, Labels(path))

    from echocfb.files.formats.media.reader import is_one_unbroken_ogg, open_media

    if source and opening.startswith(b"OggS") and is_one_unbroken_ogg(path):
        return _one_track(source, Labels(path))
    try:
        return stack.enter_context(open_media(path, name, source))
    except NotAudioError:
        if is_tagged and (source := _try_sndfile(path, name, stack)):
            return _one_track(source, Labels(path))
        raise


def _try_sndfile(path: str, name: str, stack: ExitStack) -> Source | None:
    with open(path, "rb") as file, suppress(NotAudioError):
        source = stack.enter_context(open_with_sndfile(file, name))
        return None if source.subtype.startswith("MPEG") else source
    return None


def _one_track(source: Source, labels: Labels) -> Recording:
    source.labels = labels
    track = Track(1, "", source.channels, source.codec, source.subtype)
    return Recording(source.name, (track,), lambda _numbers: [source])


def _spool(opening: bytes, stream: IO[bytes], name: str, stack: ExitStack) -> str:
    """Copy a pipe to a temporary file, for decoders that seek."""
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="echocfb-")), "input")
    with open(path, "wb") as copy:
        copy.write(opening + stream.read(TRIAL_BYTES))
        copy.flush()
        # Tried first because headerless samples from a recorder would never end.
        if not LONG_HEADER.match(opening):
            try:
                with ExitStack() as trial:
                    _open_file(path, opening, name, trial).open_tracks([1])
            except NotAudioError as error:
                raise NotAudioError(name, "pipe WAV, not raw samples") from error
        shutil.copyfileobj(stream, copy)
    return path
