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

UNKNOWN_FRAMES = 2**62  # libsndfile reports more than this when a stream does not state its length
# Of a file that ends early, libsndfile says nothing except in its log.
TRUNCATION_IN_LOG = re.compile(r"(SSND|data|Data Size|riff) *: \d+ \(should be|without an End-Of-Stream")


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after every read, which fails on a FLAC file of unstated length."""

    def seekable(self) -> bool:
        return False


@contextmanager
def open_with_sndfile(file: IO[bytes], name: str) -> Iterator[Source]:
    """Raises soundfile.LibsndfileError if the seekable `file` is not in a format it knows."""
    with ExitStack() as stack:
        if _seek_mp3_frames(file):
            descriptor = stack.enter_context(_as_pipe(file))
        else:
            descriptor = file.fileno()
            os.lseek(descriptor, 0, os.SEEK_SET)
        sound = stack.enter_context(_ForwardOnly(os.dup(descriptor)))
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


def _seek_mp3_frames(file: IO[bytes]) -> bool:
    """Move past any ID3 tags, and tell whether MPEG audio starts there."""
    start = file.seek(0)
    while len(tag := file.read(10)) == 10 and tag.startswith(b"ID3"):
        tag_bytes = sum((byte & 0x7F) << shift for byte, shift in zip(tag[6:], (21, 14, 7, 0), strict=True))
        start = file.seek(tag_bytes, os.SEEK_CUR)
    file.seek(start)
    return len(tag) == 10 and tag[0] == 0xFF and tag[1] & 0xE0 == 0xE0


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
