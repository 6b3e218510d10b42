"""Cuts a stream of bytes into frames, wherever its reads happen to end."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocfb.errors import EchoCfbError
from echocfb.files.formats.wav_header import OPENING_BYTES, is_wav, read_wav_header

# By the flag's names: the samples' type, and what a WAV header calls it.
SAMPLE_FORMATS = {"s16": ("<i2", "PCM_16"), "f32": ("<f4", "FLOAT")}
MAX_HEADER_BYTES = 1 << 16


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
    """Raw samples may follow a WAV header, as from `arecord`. It must then agree with the layout."""

    def __init__(self, layout: Layout, name: str) -> None:
        self.layout, self._name = layout, name
        self._held, self._may_be_header = b"", True

    @property
    def held_bytes(self) -> int:
        return len(self._held)

    def cut(self, data: bytes) -> NDArray[Any]:
        """The frames that `data` completes, as (frames, channels)."""
        self._held += data
        if self._may_be_header:
            self._drop_header()
        whole_bytes = (
            0 if self._may_be_header else len(self._held) - len(self._held) % self.layout.frame_bytes
        )
        whole, self._held = self._held[:whole_bytes], self._held[whole_bytes:]
        return np.frombuffer(whole, self.layout.dtype).reshape(-1, self.layout.channels)

    def end(self) -> int:
        """Start afresh, for another writer. Returns how many bytes were left over."""
        torn_bytes = len(self._held)
        self._held, self._may_be_header = b"", True
        return torn_bytes

    def _drop_header(self) -> None:
        opening = self._held[:OPENING_BYTES]
        if not is_wav(opening + b"RIFF....WAVE"[len(opening) :]):
            self._may_be_header = False
            return
        rest = io.BytesIO(self._held[OPENING_BYTES:])
        try:
            header = read_wav_header(opening, rest, self._name)
        except EchoCfbError:
            if rest.read(1) or len(self._held) > MAX_HEADER_BYTES:
                raise
            return  # More of it is to come.
        self._held, self._may_be_header = rest.read(), False
        found = (header.channels, header.subtype or "compressed audio", header.sample_rate)
        wanted = (self.layout.channels, SAMPLE_FORMATS[self.layout.sample_format][1], self.layout.sample_rate)
        if found != wanted:
            has, needs = ("{} channel(s) of {} at {} Hz".format(*form) for form in (found, wanted))
            raise EchoCfbError(f"{self._name} has a WAV header for {has}, but the flags ask for {needs}")
