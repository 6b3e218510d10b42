"""Reads what `--play` names ahead of the loudspeaker's callback."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import numpy as np

from echocfb.dsp.rate_converter import RateConverter
from echocfb.errors import EchoCfbError
from echocfb.files.formats.reader import open_audio
from echocfb.files.paths import STANDARD_STREAM
from echocfb.files.resampling import resampled
from echocfb.files.source import Blocks, Source
from echocfb.limits import MAX_REFERENCE_CHANNELS
from echocfb.live.clocks.sample_queue import SampleQueue
from echocfb.live.devices.listing import Device
from echocfb.live.piped_pcm import PipedPcm
from echocfb.live.settings import Settings

AHEAD_S = 2.0
PIECE_S = 0.25  # the queue is topped up by this much, so that it is never nearly empty
FULL_POLL_S = 0.02


class Playback:
    """`feed` runs in a thread of its own, and `take` in the callback."""

    def __init__(self, source: Source, speaker: Device, pipe: PipedPcm | None = None) -> None:
        self.source = source
        fits = source.channels <= min(speaker.output_channels, MAX_REFERENCE_CHANNELS)
        self.channels = source.channels if fits else 1
        self.device_channels = max(self.channels, min(speaker.output_channels, 2))  # mono goes to both sides
        self.sample_rate = speaker.sample_rate
        self.is_playing = False
        self._pipe = pipe
        self._queue = SampleQueue(self.channels)
        self._is_all_read = self._is_closed = self._is_dropping = False

    @property
    def is_finished(self) -> bool:
        return self._is_all_read and not self._queue.frames

    def take(self, count: int) -> np.ndarray:
        """The next frames. Silence fills in while a pipe has none."""
        return (self._queue if self.is_playing else SampleQueue(self.channels)).take(count)[0]

    def feed(self) -> None:
        piece_frames = round(PIECE_S * self.sample_rate)
        for block in self._blocks():
            for start in range(0, len(block), piece_frames):
                while self._queue.frames > AHEAD_S * self.sample_rate:
                    if self._is_closed:
                        return
                    time.sleep(FULL_POLL_S)
                with self._pipe.lock if self._pipe else nullcontext():
                    if not (self._pipe and self._pipe.last_block_is_dropped):
                        self._queue.put(block[start : start + piece_frames])
        self._is_all_read = True

    def drop(self) -> None:
        """Skip all that was piped in so far. For a signal's handler, which the next signal may interrupt."""
        if self._pipe and not self._is_dropping:
            self._is_dropping = True
            with self._pipe.lock:
                self._pipe.drop()
                self._queue.discard()
            self._is_dropping = False

    def close(self) -> None:
        self._is_closed = True

    def _blocks(self) -> Blocks:
        blocks = (np.nan_to_num(block, posinf=1.0, neginf=-1.0) for block in self.source.blocks())
        if self.channels < self.source.channels:
            blocks = (block.mean(axis=1, keepdims=True) for block in blocks)
        rates = self.source.sample_rate, self.sample_rate
        if self._pipe:  # soxr would hold the end of each sentence back until the next
            converted: Blocks = map(RateConverter(*rates, self.channels).convert, blocks)
        else:
            converted = resampled(blocks, *rates)
        # Clipped here and not by the device, so that the reference is what is played.
        return (np.clip(block, -1.0, 1.0) for block in converted)


@contextmanager
def open_playback(path: str, settings: Settings, speaker: Device) -> Iterator[Playback]:
    if path != STANDARD_STREAM:
        with open_audio(path) as source:
            yield Playback(source, speaker)
        return
    if sys.stdin is None or sys.stdin.isatty():
        raise EchoCfbError("--play - needs raw 16-bit PCM piped to standard input")
    channels = settings.play_channels
    pipe = PipedPcm(settings.play_rate, channels)
    source = Source("standard input", settings.play_rate, channels, "PCM_16", None, pipe.blocks)
    playback = Playback(source, speaker, pipe)
    with ExitStack() as stack:
        if sys.platform != "win32":
            before = signal.signal(signal.SIGUSR1, lambda *_: playback.drop())
            stack.callback(signal.signal, signal.SIGUSR1, before)
        yield playback
