"""Reads FLAC, AIFF, Ogg, Opus, MP3 and whatever else libsndfile knows."""

import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import numpy as np
import soundfile

from echocfb.audio.files.source import BLOCK_FRAMES, Blocks, Source
from echocfb.errors import EchoCfbError

UNKNOWN_FRAMES = 2**62  # libsndfile reports more than this when a stream does not state its length
# Of a file that ends early, libsndfile says nothing except in its log.
TRUNCATION_IN_LOG = re.compile(r"(SSND|data|Data Size|riff) *: \d+ \(should be|without an End-Of-Stream")
MPEG_SYNC = re.compile(rb"\xff[\xe0-\xff]")
MP2_OR_MP3 = re.compile(rb"\xff[\xe2-\xe5\xf2-\xf5\xfa-\xfd]")  # every frame of a stream opens alike
THREE_MP3_FRAMES_BYTES = 9_000


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which fails on a FLAC file of unstated length."""

    def seekable(self) -> bool:
        return False


@contextmanager
def open_with_sndfile(file: IO[bytes], name: str) -> Iterator[Source]:
    """`file` has to be seekable."""
    not_audio = EchoCfbError(f"{name} is not audio in a format that can be read")
    with ExitStack() as stack:
        opening = _peek_past_id3_tags(file)
        if MPEG_SYNC.match(opening):
            # libsndfile would take UTF-16 text, or raw samples that start at -1, for MPEG audio.
            if not MP2_OR_MP3.match(opening) or opening.count(opening[:2]) < 3:
                raise not_audio
            descriptor = stack.enter_context(_as_pipe(file))
        else:
            descriptor = file.fileno()
            os.lseek(descriptor, 0, os.SEEK_SET)
        try:
            sound = stack.enter_context(_ForwardOnly(os.dup(descriptor)))
        except soundfile.LibsndfileError as error:
            raise not_audio from error
        frames = sound.frames if sound.frames < UNKNOWN_FRAMES else None
        source = Source(
            name, sound.samplerate, sound.channels, sound.subtype, frames, lambda: _blocks(sound, source)
        )
        yield source


def _blocks(sound: soundfile.SoundFile, source: Source) -> Blocks:
    frames_read = 0
    failed = False
    while not failed:
        block = np.full((BLOCK_FRAMES, sound.channels), np.nan, np.float32)
        try:
            block = sound.read(out=block)
        except soundfile.LibsndfileError:
            block = block[~np.isnan(block[:, -1])]  # what was decoded before the damage
            failed = True
        if not len(block):
            break
        frames_read += len(block)
        yield block
    if failed or frames_read < (source.frames or 0) or TRUNCATION_IN_LOG.search(sound.extra_info):
        source.warn_truncated(frames_read)


def _peek_past_id3_tags(file: IO[bytes]) -> bytes:
    """The first bytes after any tags. The file is left at their start."""
    start = file.seek(0)
    while len(tag := file.read(10)) == 10 and tag.startswith(b"ID3"):
        tag_bytes = sum((byte & 0x7F) << shift for byte, shift in zip(tag[6:], (21, 14, 7, 0), strict=True))
        start = file.seek(tag_bytes, os.SEEK_CUR)
    file.seek(start)
    opening = file.read(THREE_MP3_FRAMES_BYTES)
    file.seek(start)
    return opening


@contextmanager
def _as_pipe(file: IO[bytes]) -> Iterator[int]:
    """libsndfile guesses the length of an MP3 file and stops there, but reads a pipe to its end."""
    reading_end, writing_end = os.pipe()

    def feed() -> None:
        with suppress(OSError), open(writing_end, "wb") as pipe:
            shutil.copyfileobj(file, pipe)

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    try:
        yield reading_end
    finally:
        os.close(reading_end)
        feeder.join()
