"""Opens any audio file or pipe, choosing the decoder by the content and never by the name."""

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from echocfb.audio.files.ffmpeg_reader import find_demuxer, open_with_ffmpeg
from echocfb.audio.files.paths import STANDARD_STREAM, AnyPath
from echocfb.audio.files.sndfile_reader import MP2_OR_MP3, open_with_sndfile
from echocfb.audio.files.source import Source
from echocfb.audio.files.wav_header import OPENING_BYTES, is_wav, read_wav_header
from echocfb.audio.files.wav_reader import wav_source
from echocfb.errors import EchoCfbError

SPOOLED_OPENINGS = (b"fLaC", b"OggS", b"FORM", b".snd", b"caff", b"riff", b"RIFX", b"ID3")


@contextmanager
def open_audio(path: AnyPath) -> Iterator[Source]:
    """Open a recording to be read once, from start to end. "-" is standard input."""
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
            source = _open_decoder(file, path, name, stack)
        except OSError as error:
            raise EchoCfbError(f"cannot read {name}: {error.strerror or error}") from error
        yield source


def _open_decoder(file: IO[bytes], path: str, name: str, stack: ExitStack) -> Source:
    is_stream = path == STANDARD_STREAM or not stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    opening = file.read(OPENING_BYTES)
    if not opening:
        raise EchoCfbError(f"{name} is empty")
    if is_wav(opening):
        header = read_wav_header(opening, file, name)
        if header.subtype is not None:
            return wav_source(file, header, name, None if is_stream else os.path.getsize(path) - file.tell())
        if is_stream:
            raise EchoCfbError(f"{name} is a compressed WAV, which can be read from a file but not a pipe")
    if is_stream:
        path = _spool(opening, file, name, stack)
        file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    if demuxer := find_demuxer(opening):
        return stack.enter_context(open_with_ffmpeg(path, demuxer, name))
    return stack.enter_context(open_with_sndfile(file, name))


def _spool(opening: bytes, stream: IO[bytes], name: str, stack: ExitStack) -> str:
    """Copy a pipe to a temporary file, for decoders that seek."""
    # Checked first because headerless samples from a recorder would never end.
    if not (find_demuxer(opening) or MP2_OR_MP3.match(opening) or opening.startswith(SPOOLED_OPENINGS)):
        raise EchoCfbError(f"{name} is not audio with a header that can be read; pipe WAV, not raw samples")
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="echocfb-")), "input")
    with open(path, "wb") as copy:
        copy.write(opening)
        shutil.copyfileobj(stream, copy)
    return path
