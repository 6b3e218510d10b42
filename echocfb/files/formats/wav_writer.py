"""Writes WAV to a file or a pipe. libsndfile does neither pipes nor, unasked, more than 4 GiB."""

import struct
from collections.abc import Sequence
from typing import IO

import numpy as np

from echocfb.files.formats.sample_formats import WAV_CODINGS, encode
from echocfb.files.formats.wav_header import EXTENSIBLE_TAG, UNKNOWN_SIZE
from echocfb.files.labels import Chunk

PCM_TAG = 1
PLAIN_MASKS = {1: (0, 4), 2: (0, 3)}  # by channels: what a plain header implies, and more programs read that
SUBFORMAT_ENDING = bytes.fromhex("00001000800000aa00389b71")  # of the GUID that starts with the format tag
LONG_SIZES = struct.Struct("<QQQI")  # RF64's `ds64` chunk: file bytes, data bytes, frames, table length


class WavWriter:
    """The header says "to the end of the file" until `finish`, so an unfinished file still plays.

    With `rewind=False`, or on a pipe, it stays that way.
    """

    def __init__(
        self,
        file: IO[bytes],
        sample_rate: int,
        channels: int,
        subtype: str = "PCM_16",
        *,
        rewind: bool = True,
        channel_mask: int = 0,
        chunks: Sequence[Chunk] = (),
    ) -> None:
        tag, sample_bytes = WAV_CODINGS[subtype]
        self._file = file
        self._subtype = subtype
        self._frame_bytes = channels * sample_bytes
        self._start = file.tell() if rewind and file.seekable() else None
        byte_rate = sample_rate * self._frame_bytes
        layout = struct.pack("<HIIHH", channels, sample_rate, byte_rate, self._frame_bytes, 8 * sample_bytes)
        if channel_mask in PLAIN_MASKS.get(channels, ()):
            layout = struct.pack("<H", tag) + layout + bytes(0 if tag == PCM_TAG else 2)
        else:
            extension = struct.pack("<HII", 8 * sample_bytes, channel_mask, tag) + SUBFORMAT_ENDING
            layout = (
                struct.pack("<H", EXTENSIBLE_TAG) + layout + struct.pack("<H", len(extension)) + extension
            )
        self._chunks = b"".join(_chunk(*chunk) for chunk in ((b"fmt ", layout), *chunks))
        self._audio_start = file.write(self._header(UNKNOWN_SIZE, UNKNOWN_SIZE))

    def write(self, samples: np.ndarray) -> None:
        """Append float samples, shaped (frames,) or (frames, channels)."""
        self._file.write(encode(samples, self._subtype))

    def finish(self) -> None:
        """Put the true sizes in the header. The file is left open."""
        if self._start is not None:
            data_bytes = self._file.tell() - self._start - self._audio_start
            self._file.write(bytes(data_bytes % 2))
            riff_bytes = self._audio_start - 8 + data_bytes + data_bytes % 2
            self._file.seek(self._start)
            if riff_bytes < UNKNOWN_SIZE:
                self._file.write(self._header(riff_bytes, data_bytes))
            else:
                long_sizes = LONG_SIZES.pack(riff_bytes, data_bytes, data_bytes // self._frame_bytes, 0)
                self._file.write(self._header(UNKNOWN_SIZE, UNKNOWN_SIZE, long_sizes))
            self._start = None
        self._file.flush()

    def _header(self, riff_bytes: int, data_bytes: int, long_sizes: bytes = b"") -> bytes:
        opening = struct.pack("<4sI4s", b"RF64" if long_sizes else b"RIFF", riff_bytes, b"WAVE")
        if long_sizes:
            opening += _chunk(b"ds64", long_sizes)
        elif self._start is not None:
            opening += _chunk(b"JUNK", bytes(LONG_SIZES.size))  # room to become RF64
        return opening + self._chunks + struct.pack("<4sI", b"data", data_bytes)


def _chunk(chunk_id: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", chunk_id, len(body)) + body + bytes(len(body) % 2)
