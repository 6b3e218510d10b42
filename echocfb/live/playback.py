"""Reads what `--play` names ahead of the loudspeaker's callback."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from echocfb.dsp.rate_converter import RateConverter
from echocfb.errors import EchoCfbError
from echocfb.files.formats.reader import open_audio
from echocfb.files.formats.sample_formats import decode
from echocfb.files.paths import STANDARD_STREAM, STDIN_DESCRIPTOR
from echocfb.files.resampling import resampled
from echocfb.files.source import Blocks, Source
from echocfb.limits import MAX_REFERENCE_CHANNELS
from echocfb.live.clocks.ring import Ring
from echocfb.live.devices.listing import Device
from echocfb.live.settings import Settings

AHEAD_S = 2.0
PIECES = 8  # the queue is topped up in this many, so that it is never nearly empty
PIPE_READ_BYTES = 16_384


class Playback:
    """`feed` runs in a thread of its own, and `take` in the callback."""

    def __init__(self, source: Source, speaker: Device, is_piped: bool) -> None:
        self.source = source
        fits = source.channels <= min(speaker.output_channels, MAX_REFERENCE_CHANNELS)
        self.channels = source.channels if fits else 1
        self.device_channels = max(self.channels, min(speaker.output_channels, 2))  # mono goes to both sides
        self.is_playing = False
        self._sample_rate = speaker.sample_rate
        self._is_piped = is_piped
        self._ring = Ring(round(AHEAD_S * speaker.sample_rate), self.channels)
        self._position = 0
        self._is_all_read = False
        self._is_closed = False

    @property
    def is_finished(self) -> bool:
        return self._is_all_read and self._position == self._ring.written

    def take(self, count: int) -> np.ndarray:
        """The next frames. Silence fills in while a pipe has none."""
        frames = np.zeros((count, self.channels), np.float32)
        ready = min(count, self._ring.written - self._position) if self.is_playing else 0
        frames[:ready] = self._ring.read(self._position, ready)
        self._position += ready
        return frames

    def feed(self) -> None:
        piece_frames = self._ring.capacity_frames // PIECES
        for block in self._blocks():
            for start in range(0, len(block), piece_frames):
                while self._ring.written + piece_frames - self._position > self._ring.capacity_frames:
                    if self._is_closed:
                        return
                    time.sleep(AHEAD_S / PIECES / 2)
                self._ring.write(block[start : start + piece_frames])
        self._is_all_read = True

    def close(self) -> None:
        self._is_closed = True

    def _blocks(self) -> Blocks:
        blocks = (np.nan_to_num(block, posinf=1.0, neginf=-1.0) for block in self.source.blocks())
        if self.channels < self.source.channels:
            blocks = (block.mean(axis=1, keepdims=True) for block in blocks)
        rates = self.source.sample_rate, self._sample_rate
        if self._is_piped:  # soxr would hold the end of each sentence back until the next
            converted: Blocks = map(RateConverter(*rates, self.channels).convert, blocks)
        else:
            converted = resampled(blocks, *rates)
        # Clipped here and not by the device, so that the reference is what is played.
        return (np.clip(block, -1.0, 1.0) for block in converted)


@contextmanager
def open_playback(path: str, settings: Settings, speaker: Device) -> Iterator[Playback]:
    if path != STANDARD_STREAM:
        with open_audio(path) as source:
            yield Playback(source, speaker, is_piped=False)
        return
    if sys.stdin is None or sys.stdin.isatty():
        raise EchoCfbError("--play - needs raw 16-bit PCM piped to standard input")
    channels = settings.play_channels
    source = Source("standard input", settings.play_rate, channels, "PCM_16", None, lambda: _piped(channels))
    yield Playback(source, speaker, is_piped=True)


def _piped(channels: int) -> Blocks:
    # os.read returns whatever has come, and holds no lock that the interpreter needs in order to exit.
    pending = b""
    while data := os.read(STDIN_DESCRIPTOR, PIPE_READ_BYTES):
        pending += data
        whole = len(pending) - len(pending) % (2 * channels)
        yield decode(pending[:whole], "PCM_16", channels)
        pending = pending[whole:]
