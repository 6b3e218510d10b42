"""Parses a WAV header without seeking, so that pipes work and wrong sizes can be seen for what they are."""

import os
import re
import struct
from dataclasses import dataclass
from typing import IO

from echocfb.errors import EchoCfbError
from echocfb.files.formats.sample_formats import WAV_CODINGS
from echocfb.files.labels import Chunk
from echocfb.files.source import check_layout

OPENING_BYTES = 12
UNKNOWN_SIZE = 0xFFFFFFFF
# What ffmpeg, arecord, sox (rounded down to whole frames) and others write before they know the size.
PLACEHOLDER_SIZES = (range(0x7FFF_0000, 0x8000_0001), range(0xFFFF_0000, UNKNOWN_SIZE + 1))
EXTENSIBLE_TAG = 0xFFFE
KEPT_CHUNK_BYTES = 40  # every field that matters lies within these
SKIP_BYTES = 1 << 16
# Chunks that stay true of cleaned audio with the same timing, unlike peaks and checksums.
LABEL_CHUNKS = (b"bext", b"iXML", b"axml", b"cart", b"cue ", b"smpl", b"LIST", b"id3 ", b"ID3 ", b"_PMX")
MAX_LABEL_BYTES = 32 << 20  # of all of them
ENCODERS_NAME = re.compile(rb"INFOISFT.{4}[^\0]*\0*", re.DOTALL)  # a list with nothing else is no label

_SUBTYPES = {coding: subtype for subtype, coding in WAV_CODINGS.items()}


@dataclass(frozen=True)
class WavHeader:
    sample_rate: int
    channels: int
    subtype: str | None  # None for a compressed coding, such as ADPCM
    data_bytes: int | None  # None when the header holds a placeholder
    bytes_after_data: int  # by the header's own account; negative if its sizes disagree
    channel_mask: int
    chunks: tuple[Chunk, ...]  # the labels before the audio


def is_wav(opening: bytes) -> bool:
    return opening[:4] in (b"RIFF", b"RF64", b"BW64") and opening[8:12] == b"WAVE"


def read_wav_header(opening: bytes, stream: IO[bytes], name: str) -> WavHeader:
    """Read on from the file's `opening` bytes, and leave the stream at the first sample."""
    file_bytes = 8 + int.from_bytes(opening[4:8], "little")
    position = OPENING_BYTES
    layout = long_data_bytes = None
    channel_mask = 0
    chunks: list[Chunk] = []
    while len(chunk_header := stream.read(8)) == 8:
        chunk_id, size = struct.unpack("<4sI", chunk_header)
        position += 8
        if chunk_id == b"data":
            if layout is None:
                raise EchoCfbError(f"{name} has a damaged WAV header: no format comes before the audio")
            data_bytes = None if any(size in sizes for sizes in PLACEHOLDER_SIZES) else size
            if size == UNKNOWN_SIZE and long_data_bytes and long_data_bytes < 2**62:
                data_bytes = long_data_bytes
            bytes_after_data = file_bytes - position - (data_bytes or 0)
            return WavHeader(*layout, data_bytes, bytes_after_data, channel_mask, tuple(chunks))
        body = _read_chunk(stream, chunk_id, size, chunks)
        position += size + size % 2
        if chunk_id == b"fmt ":
            layout = _parse_format(body, name)
            if int.from_bytes(body[:2], "little") == EXTENSIBLE_TAG:
                channel_mask = int.from_bytes(body[20:24], "little")
        elif chunk_id == b"ds64" and len(body) >= 16:
            riff_bytes, long_data_bytes = struct.unpack_from("<QQ", body)
            file_bytes = 8 + riff_bytes
    raise EchoCfbError(f"{name} holds no audio: it ends within its WAV header")


def read_trailing_labels(file: IO[bytes], header: WavHeader) -> tuple[Chunk, ...]:
    """Those that follow the audio. `file` is at the first sample, and is left there."""
    chunks: list[Chunk] = []
    if header.data_bytes:
        first_sample = file.tell()
        file.seek(min(first_sample + header.data_bytes, file.seek(0, os.SEEK_END)))
        if header.data_bytes % 2 and file.read(1).strip(b"\0"):  # not every recorder pads
            file.seek(-1, os.SEEK_CUR)
        while re.fullmatch(rb"[ -~]{4}.{4}", chunk_header := file.read(8), re.DOTALL):
            chunk_id, size = struct.unpack("<4sI", chunk_header)
            _read_chunk(file, chunk_id, size, chunks)
        file.seek(first_sample)
    return tuple(chunks)


def _read_chunk(stream: IO[bytes], chunk_id: bytes, size: int, labels: list[Chunk]) -> bytes:
    """The start of a chunk. A label joins `labels`; any other is dropped in pieces, being of any size."""
    is_label = chunk_id in LABEL_CHUNKS and 0 < size <= MAX_LABEL_BYTES - sum(len(body) for _, body in labels)
    body = stream.read(size if is_label else min(size, KEPT_CHUNK_BYTES))
    if is_label and len(body) == size and not ENCODERS_NAME.fullmatch(body):
        labels.append(Chunk(chunk_id, body))
    remaining = size + size % 2 - len(body)
    while remaining and (skipped := stream.read(min(remaining, SKIP_BYTES))):
        remaining -= len(skipped)
    return body


def _parse_format(body: bytes, name: str) -> tuple[int, int, str | None]:
    if len(body) < 16:
        raise EchoCfbError(f"{name} has a damaged WAV header: its format is cut short")
    tag, channels, sample_rate, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", body)
    check_layout(name, sample_rate, channels)
    if tag == EXTENSIBLE_TAG:
        tag = int.from_bytes(body[24:26], "little")
    sample_bytes = -(-bits // 8)
    # Compressed codings, and samples in wider slots, are left to libsndfile, which knows their quirks.
    is_packed = frame_bytes == channels * sample_bytes
    return sample_rate, channels, _SUBTYPES.get((tag, sample_bytes)) if is_packed else None
