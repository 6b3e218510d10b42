"""Puts a recording's labels on the outputs that FFmpeg does not encode, loading it only if it is needed."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from echocfb.files.atomic import scratch_beside
from echocfb.files.labels import Chunk, Labels
from echocfb.files.paths import is_stream

FLAC_MASK_TAG = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK"


def wav_chunks(labels: Labels, path: str, warnings: list[str]) -> tuple[Chunk, ...]:
    """A pipe gets only a WAV file's own: its reader wants samples, and may not look far for them."""
    if not labels.path or is_stream(path):
        return labels.wav_chunks
    from echocfb.files.formats.media.tags import as_id3, as_wav_chunks, open_labelled

    with open_labelled(labels) as original:
        return (
            (*as_wav_chunks(original), Chunk(b"id3 ", as_id3(original, path, warnings))) if original else ()
        )


@contextmanager
def labelling(
    file: IO[bytes], path: str, container: str, channels: int, labels: Labels, warnings: list[str]
) -> Iterator[IO[bytes]]:
    """Yield the file for libsndfile, which knows few tags and no covers. `file` gets its audio with them."""
    has_mask = container == "FLAC" and channels > 2 and labels.channel_mask
    tags = {FLAC_MASK_TAG: f"0x{labels.channel_mask:X}"} if has_mask else {}
    if not (labels.path or labels.wav_chunks or tags):
        yield file
        return
    from echocfb.files.formats.media.tags import as_id3, open_labelled
    from echocfb.files.formats.media.writer import write_labelled

    with open_labelled(labels) as original:
        if not (original or tags):
            yield file
        elif original and container == "AIFF":
            yield file
            _append_to_aiff(file, Chunk(b"ID3 ", as_id3(original, path, warnings)))
        else:
            with scratch_beside(path) as audio:
                yield audio
                audio.flush()
                write_labelled(audio.name, original, tags, file, path, container.lower(), warnings)


def _append_to_aiff(file: IO[bytes], chunk: Chunk) -> None:
    file.write(bytes(file.seek(0, os.SEEK_END) % 2))
    file.write(struct.pack(">4sI", chunk.name, len(chunk.body)) + chunk.body + bytes(len(chunk.body) % 2))
    form_bytes = file.tell() - 8
    file.seek(4)
    file.write(struct.pack(">I", form_bytes))
