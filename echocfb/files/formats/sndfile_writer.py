"""Writes FLAC, AIFF, Ogg, Opus and MP3 through libsndfile, without losing an error on the way."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import soundfile

from echocfb.files.formats.sample_formats import quantize
from echocfb.files.source import BLOCK_FRAMES


class _ErrorKeepingFile:
    """libsndfile ignores a failed write, such as that of its last block, so the error is kept for later."""

    def __init__(self, file: IO[bytes]) -> None:
        self.error: OSError | None = None
        self._file = file
        self.tell = file.tell

    def write(self, data: bytes) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> None:
        self._attempt(self._file.seek, offset, whence)

    def _attempt(self, action: Callable[..., int], *arguments: Any) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.error = self.error or error


@contextmanager
def write_with_sndfile(
    file: IO[bytes], sample_rate: int, channels: int, container: str, subtype: str
) -> Iterator[Callable[[np.ndarray], None]]:
    target = _ErrorKeepingFile(file)
    # Off the main thread, because Ctrl-C raised inside one of libsndfile's callbacks would be swallowed.
    with ThreadPoolExecutor(1) as encoder:
        opening = encoder.submit(
            soundfile.SoundFile, target, "w", sample_rate, channels, subtype, format=container
        )
        sound = opening.result()

        def write(samples: np.ndarray) -> None:
            for start in range(0, len(samples), BLOCK_FRAMES):  # a long block overflows Vorbis's stack
                encoder.submit(sound.write, quantize(samples[start : start + BLOCK_FRAMES], subtype)).result()
                if target.error:
                    raise target.error

        try:
            yield write
        finally:
            encoder.submit(sound.close).result()
    if target.error:
        raise target.error
