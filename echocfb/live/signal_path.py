"""What the callbacks do. Nothing here compiles or touches a file."""

import math
import sys
import time
from collections.abc import Callable
from threading import Lock

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.dsp.rate_converter import RateConverter
from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.clocks.pairing import Pairing
from echocfb.live.clocks.playout import Playout
from echocfb.live.clocks.ring import Ring
from echocfb.live.counters import Dropouts, Durations
from echocfb.live.devices.buffering import Buffering
from echocfb.live.devices.listing import Device
from echocfb.live.devices.streams import Handler
from echocfb.live.devices.wiring import Capture, Wiring
from echocfb.live.playback import Playback
from echocfb.live.pulse.offered_mic import OfferedMic
from echocfb.live.settings import Settings

HISTORY_S = 10.0  # how long a disk may stall
LATE_MS = (-60, -2)  # echo delays that waiting for the reference would mend, and that need it


class SignalPath:
    """Makes each device's callback. `mic`, `reference` and `output` hold what the canceller took and gave."""

    def __init__(
        self, settings: Settings, rate: int, mic_channels: int, reference_channels: int, dropouts: Dropouts
    ) -> None:
        self.sample_rate = rate
        self.canceller = EchoCanceller(
            rate, mic_channels=mic_channels, reference_channels=reference_channels, **settings.options
        )
        self.mic, self.reference, self.output = (
            Ring(round(HISTORY_S * rate), channels)
            for channels in (mic_channels, reference_channels, mic_channels)
        )
        self.end_frame = round(min((settings.duration_s or math.inf) * rate, sys.maxsize))
        self.offered_mic: OfferedMic | None = None  # gets each block of output at once
        self.durations = Durations()  # of the callbacks that cancel
        self.is_flowing = False  # whether the present devices have given any output
        self._mic_delay_ms = settings.options.get("mic_delay_ms", 0)
        self._dropouts = dropouts
        self._to_output_device: Handler | None = None
        self._lock = Lock()  # for all that writes to the rings

    def connect(self, wiring: Wiring, buffering: Buffering) -> None:
        """Before the handlers for these devices are made."""
        self._pairing = Pairing(
            self.sample_rate,
            mic_channels=self.mic.channels,
            reference_channels=self.reference.channels,
            block_s=buffering.block_s,
            latency_s=buffering.latency_s,
            reference_is_played=wiring.speaker is not None,
            dropouts=self._dropouts,
            short_wait_s=buffering.short_wait_s,
        )

    def disconnect(self) -> None:
        with self._lock:
            self.is_flowing, self._to_output_device = False, None

    def fill_in_silence(self, seconds: float) -> None:
        """Keep the outputs going, unless the devices do."""
        with self._lock:
            count = min(round(seconds * self.sample_rate), self.end_frame - self.output.written)
            if count > 0 and not self.is_flowing:
                for ring in (self.mic, self.reference, self.output):
                    ring.write(silence := np.zeros((count, ring.channels), np.float32))
                if self.offered_mic:
                    self.offered_mic.write_silence(silence, time.perf_counter())

    def adapt_to_delay(self, delay_ms: float | None) -> None:
        if (
            self.is_flowing
            and delay_ms is not None
            and LATE_MS[0] < delay_ms + self._mic_delay_ms < LATE_MS[1]
        ):
            self._pairing.lengthen_wait()

    def mic_handler(self, wiring: Wiring) -> Handler:
        capture, reference_columns = wiring.mic, wiring.reference_columns
        read = self._reader(capture.device, capture.columns + reference_columns)
        mic_channels = len(capture.columns)

        def with_own_reference(block: np.ndarray, now_s: float) -> None:
            frames = read(block)
            with self._lock:
                self._cancel(frames[:, :mic_channels], frames[:, mic_channels:], now_s)

        def with_other_device(block: np.ndarray, now_s: float) -> None:
            self._pairing.mic.put(read(block), now_s)
            self._cancel_pairs(now_s)

        return with_own_reference if reference_columns else with_other_device

    def loopback_handler(self, capture: Capture) -> Handler:
        read = self._reader(capture.device, capture.columns)

        def listen(block: np.ndarray, now_s: float) -> None:
            self._pairing.reference.put(read(block), now_s)
            self._cancel_pairs(now_s)  # or a microphone block that came just before waits for the next

        return listen

    def speaker_handler(self, speaker: Device, playback: Playback) -> Handler:
        converter = RateConverter(speaker.sample_rate, self.sample_rate, playback.channels)

        def play(block: np.ndarray, now_s: float) -> None:
            block[:] = frames = playback.take(len(block))
            self._pairing.reference.put(converter.convert(frames), now_s)

        return play

    def output_handler(self, device: Device, jitter_buffer: JitterBuffer) -> Handler:
        converter = RateConverter(self.sample_rate, device.sample_rate, self.output.channels)
        playout = Playout(self.output.channels, jitter_buffer)
        self._to_output_device = lambda frames, now_s: playout.write(converter.convert(frames), now_s)

        def play(block: np.ndarray, _now_s: float) -> None:
            block[:] = playout.take(len(block))

        return play

    def _reader(self, device: Device, columns: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        converter = RateConverter(device.sample_rate, self.sample_rate, len(columns))
        if columns == list(range(len(columns))):  # the usual case needs no copy
            return lambda block: converter.convert(block[:, : len(columns)])
        return lambda block: converter.convert(block[:, columns])

    def _cancel_pairs(self, now_s: float) -> None:
        with self._lock:
            if pair := self._pairing.take(now_s):
                self._cancel(*pair, now_s)

    def _cancel(self, mic: np.ndarray, reference: np.ndarray, called_s: float) -> None:
        # The canceller gets no hint of a dropout: a replay of the recording could not repeat it.
        wanted = self.end_frame - self.output.written
        if wanted > 0:
            mic, reference = mic[:wanted], reference[:wanted]
            output = self.canceller.process(mic, reference)
            self.mic.write(mic)
            self.reference.write(reference)
            self.output.write(output)
            self.is_flowing = True
            if offered_mic := self.offered_mic:
                offered_mic.write(output, time.perf_counter())
            if self._to_output_device:
                self._to_output_device(output, time.perf_counter())
            self.durations.add(time.perf_counter() - called_s)
