"""Reads uncompressed WAV from a file or a pipe, trusting the audio that is there over the header's sizes."""

import math
import re
from collections.abc import Iterator
from typing import IO

from echocfb.files.formats.sample_formats import WAV_CODINGS, decode
from echocfb.files.formats.wav_header import WavHeader
from echocfb.files.source import BLOCK_FRAMES, Blocks, Source

# Metadata that programs append to a finished file, at times without counting it in the header.
TRAILER = re.compile(rb"\0?(LIST|id3 |ID3|TAG[ -~\0]{4}|APET|JUNK|cue |bext|iXML|_PMX|smpl|PEAK)")
TRAILER_BYTES = 9


def wav_source(stream: IO[bytes], header: WavHeader, name: str, bytes_left: int | None = None) -> Source:
    """`stream` is at the first sample, and `bytes_left` is what it still holds, if that is known."""
    subtype = header.subtype
    assert subtype is not None
    frame_bytes = header.channels * WAV_CODINGS[subtype][1]

    # One system call at a time: between those of a `read`, Ctrl-C waits until the pipe gives more.
    read = getattr(stream, "read1", stream.read)

    def read_up_to(limit_bytes: float) -> Iterator[bytes]:
        while limit_bytes and (piece := read(int(min(limit_bytes, BLOCK_FRAMES * frame_bytes)))):
            limit_bytes -= len(piece)
            yield piece

    def pieces() -> Iterator[bytes]:
        if header.data_bytes is None:
            yield from read_up_to(math.inf)
            return
        bytes_read = 0
        for piece in read_up_to(header.data_bytes):
            bytes_read += len(piece)
            yield piece
        if bytes_read < header.data_bytes:
            missing_s = (header.data_bytes - bytes_read) / frame_bytes / header.sample_rate
            source.warn_truncated(bytes_read // frame_bytes, missing_s)
        elif _is_more_audio(following := stream.read(TRAILER_BYTES), header):
            if header.data_bytes:
                source.warnings.append(f"{name} is longer than its header says; all of it was read")
            yield following
            yield from read_up_to(math.inf)

    def blocks() -> Blocks:
        pending = b""
        for piece in pieces():
            pending += piece
            if whole_bytes := len(pending) - len(pending) % frame_bytes:
                yield decode(pending[:whole_bytes], subtype, header.channels)
                pending = pending[whole_bytes:]

    sizes = [size for size in (header.data_bytes, bytes_left) if size]
    frames = min(sizes) // frame_bytes if sizes else None
    source = Source(name, header.sample_rate, header.channels, subtype, frames, blocks)
    return source


def _is_more_audio(following: bytes, header: WavHeader) -> bool:
    """Whether the recorder went on after it last wrote the header."""
    if not following or TRAILER.match(following):
        return False
    if not header.data_bytes:
        return True
    return header.bytes_after_data <= header.data_bytes % 2 and len(following) == TRAILER_BYTES
