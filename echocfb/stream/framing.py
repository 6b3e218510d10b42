"""Cuts a stream of bytes into frames, wherever its reads happen to end."""

import io
import math
import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocfb.errors import EchoCfbError
from echocfb.files.formats.wav_header import OPENING_BYTES, is_wav, read_wav_header
from echocfb.stream.signatures import TELLING_BYTES, refuse_other_formats

# By the flag's names: the samples' type, and what a WAV header calls it.
SAMPLE_FORMATS = {"s16": ("<i2", "PCM_16"), "f32": ("<f4", "FLOAT")}
WAV_OPENINGS = (b"RIFF....WAVE", b"RF64....WAVE", b"BW64....WAVE")
CHUNK_HEADER_BYTES = 8
CHUNK_NAME = re.compile(rb"[ -~]*")
LAYOUT_CHUNKS, MAX_LAYOUT_CHUNK_BYTES = (b"fmt ", b"ds64"), 1 << 16
# Taggers append these without always correcting the file's size.
APPENDED_CHUNKS = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"iXML", b"_PMX")
ID3V1_BYTES, ID3V2_HEADER_BYTES = 128, 10
# A pipe does not show where one writer follows another, and a header may not know its audio's length.
# Eight fixed bytes are too many to occur in sound.
END_OF_AUDIO = re.compile(rb"(RIFF|RF64|BW64)....WAVE|LIST....(INFO|adtl)", re.DOTALL)
MAX_SPANS = 10_000


@dataclass(frozen=True)
class Layout:
    sample_rate: int
    channels: int
    sample_format: str

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(SAMPLE_FORMATS[self.sample_format][0])

    @property
    def frame_bytes(self) -> int:
        return self.channels * self.dtype.itemsize


class Framer:
    """Finds the samples in raw audio and WAV files that follow each other. Headers must fit the layout.

    Each `_read_` method is a state, and returns False if it needs more bytes.
    """

    def __init__(self, layout: Layout, name: str, warn: Callable[[str], None]) -> None:
        self.layout, self._name, self._warn = layout, name, warn
        self._held, self._position = b"", 0  # The position is that of the first held byte in the stream.
        self._spans: deque[range] = deque(maxlen=MAX_SPANS)  # Where the latest audio lay.
        self._audio: list[bytes] = []
        self._skip_bytes, self._may_be_padded = 0, False
        self._expect_file()

    def cut(self, data: bytes) -> NDArray[Any]:
        """The frames that `data` completes, as (frames, channels)."""
        self._held += data
        while self._held and (self._skip() or self._read()):
            pass
        audio, self._audio = b"".join(self._audio), []
        return np.frombuffer(audio, self.layout.dtype).reshape(-1, self.layout.channels)

    def end(self) -> int:
        """Start afresh, for another writer. Returns how many bytes were left over."""
        torn_bytes = len(self._header) + len(self._take(len(self._held)))
        self._skip_bytes, self._may_be_padded = 0, False
        self._expect_file()
        return torn_bytes

    def frames_after(self, position: int) -> int:
        """How many of the frames so far came after this many bytes, of which headers are a part."""
        audio_bytes = 0
        for span in reversed(self._spans):
            if span.stop <= position:
                break
            audio_bytes += span.stop - max(span.start, position)
        return audio_bytes // self.layout.frame_bytes

    def _expect_file(self) -> None:
        self._read: Callable[[], bool] = self._read_opening
        self._file_start, self._file_end = self._position, 0
        self._audio_end: float = math.inf
        self._header = self._first_audio = self._last_audio = b""

    def _read_opening(self) -> bool:
        opening = self._held[:OPENING_BYTES]
        if not any(is_wav(opening + whole[len(opening) :]) for whole in WAV_OPENINGS):
            self._read = self._read_audio
        elif len(opening) < OPENING_BYTES:
            return False
        else:
            self._header, self._read = self._take(OPENING_BYTES), self._read_header
        return True

    def _read_header(self) -> bool:
        if len(self._held) < CHUNK_HEADER_BYTES:
            return False
        name, size = self._next_chunk()
        if name == b"data":
            self._header += self._take(CHUNK_HEADER_BYTES)
            self._begin_audio()
        elif name in LAYOUT_CHUNKS and size <= MAX_LAYOUT_CHUNK_BYTES:
            if len(self._held) < (whole_bytes := CHUNK_HEADER_BYTES + size + size % 2):
                return False
            self._header += self._take(whole_bytes)
        elif CHUNK_NAME.fullmatch(name):
            self._skip_chunk(size)
        else:
            raise EchoCfbError(f"{self._name} has a damaged WAV header")
        return True

    def _begin_audio(self) -> None:
        layout, kept = self.layout, self._header
        header = read_wav_header(kept[:OPENING_BYTES], io.BytesIO(kept[OPENING_BYTES:]), self._name)
        found = (header.channels, header.subtype or "compressed audio", header.sample_rate)
        wanted = (layout.channels, SAMPLE_FORMATS[layout.sample_format][1], layout.sample_rate)
        if found != wanted:
            has, needs = ("{} channel(s) of {} at {} Hz".format(*form) for form in (found, wanted))
            raise EchoCfbError(f"{self._name} has a WAV header for {has}, but the flags ask for {needs}")
        if size := header.data_bytes:  # Some writers put 0 for a length that they do not know.
            self._audio_end = self._position + size - size % layout.frame_bytes
            self._file_end = self._file_start + len(kept) + size + header.bytes_after_data
        self._header, self._read = b"", self._read_audio

    def _read_audio(self) -> bool:
        audio_bytes = int(min(len(self._held), self._audio_end - self._position))
        if self._position - self._file_start == len(self._first_audio) < TELLING_BYTES:  # It had no header.
            refuse_other_formats((self._first_audio + self._held)[:TELLING_BYTES], self._name)
        # A whole frame is never held back, so a read that ends inside those bytes lets a few of them sound.
        behind = self._last_audio
        if found := END_OF_AUDIO.search(behind + self._held[: audio_bytes + OPENING_BYTES - 1]):
            audio_bytes = found.start() - len(behind)
        torn_bytes = audio_bytes % self.layout.frame_bytes
        self._take_audio(audio_bytes - torn_bytes)
        if found and audio_bytes < 0:
            self._held, self._position = behind[audio_bytes:] + self._held, self._position + audio_bytes
        elif found and self._take(torn_bytes):
            self._warn(f"a writer of {self._name} left {torn_bytes} byte(s) of a frame, which were dropped")
        elif not found and self._position < self._audio_end:
            return False
        self._read = self._read_trailer
        return True

    def _take_audio(self, count: int) -> None:
        if count > 0:
            start = self._spans.pop().start if self._last_audio else self._position
            self._audio.append(audio := self._take(count))
            self._spans.append(range(start, self._position))
            self._first_audio += audio[: TELLING_BYTES - len(self._first_audio)]
            self._last_audio = (self._last_audio + audio[-OPENING_BYTES:])[1 - OPENING_BYTES :]

    def _read_trailer(self) -> bool:
        """What is no chunk or tag is another file, or more audio than the header promised."""
        held, (name, size) = self._held, self._next_chunk()
        is_named, is_id3v2 = CHUNK_NAME.fullmatch(name), re.match(rb"ID3[\x02-\x04]", held)
        if len(held) < (ID3V2_HEADER_BYTES if is_id3v2 else CHUNK_HEADER_BYTES if is_named else 0):
            return False
        is_in_file = self._position + CHUNK_HEADER_BYTES + size <= self._file_end
        if name in APPENDED_CHUNKS or (is_named and is_in_file and not is_wav(name + b"....WAVE")):
            self._skip_chunk(size)
        elif is_id3v2:
            self._skip_bytes = ID3V2_HEADER_BYTES + sum(held[9 - n] << 7 * n for n in range(4))
        elif name.startswith(b"TAG"):
            self._skip_bytes = ID3V1_BYTES
        else:
            self._expect_file()
        return True

    def _next_chunk(self) -> tuple[bytes, int]:
        return self._held[:4], int.from_bytes(self._held[4:CHUNK_HEADER_BYTES], "little")

    def _skip_chunk(self, size: int) -> None:
        self._skip_bytes, self._may_be_padded = CHUNK_HEADER_BYTES + size, size % 2 == 1

    def _skip(self) -> bool:
        if self._skip_bytes:
            self._skip_bytes -= len(self._take(self._skip_bytes))
        elif self._may_be_padded:  # Not every writer pads.
            self._may_be_padded = False
            self._take(self._held[0] == 0)
        else:
            return False
        return True

    def _take(self, count: int) -> bytes:
        taken, self._held = self._held[:count], self._held[count:]
        self._position += len(taken)
        return taken
