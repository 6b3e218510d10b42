"""Reads AIFF, Ogg, Opus and whatever else libsndfile knows."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import soundfile

from echocfb.files.source import BLOCK_FRAMES, LOSSLESS, Blocks, NotAudioError, Source

UNKNOWN_FRAMES = 2**62  # libsndfile reports more than this when a stream does not state its length
# Of a file that ends early, libsndfile says nothing except in its log.
TRUNCATION_IN_LOG = re.compile(r"(SSND|data|Data Size|riff) *: \d+ \(should be")
EXACT_SUBTYPES = ("PCM", "FLOAT", "DOUBLE", "ALAC")


@contextmanager
def open_with_sndfile(file: IO[bytes], name: str) -> Iterator[Source]:
    """`file` has to be seekable."""
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    try:
        sound = soundfile.SoundFile(os.dup(file.fileno()))
    except soundfile.LibsndfileError as error:
        raise NotAudioError(name) from error
    with sound:
        frames = sound.frames if sound.frames < UNKNOWN_FRAMES else None
        source = Source(
            name, sound.samplerate, sound.channels, sound.subtype, frames, lambda: _blocks(sound, source)
        )
        source.codec = LOSSLESS if sound.subtype.startswith(EXACT_SUBTYPES) else sound.subtype
        yield source


def _blocks(sound: soundfile.SoundFile, source: Source) -> Blocks:
    frames_read = 0
    with suppress(soundfile.LibsndfileError):  # what could not be read is counted below
        while len(block := sound.read(BLOCK_FRAMES, "float32", always_2d=True)):
            frames_read += len(block)
            yield block
    if frames_read < (source.frames or 0) or TRUNCATION_IN_LOG.search(sound.extra_info):
        source.warn_truncated(frames_read, max(0, (source.frames or 0) - frames_read) / source.sample_rate)
