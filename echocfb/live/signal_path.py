"""What the callbacks do. Nothing here compiles or touches a file."""

import math
import sys
import time
from collections.abc import Callable
from threading import Lock

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.dsp.rate_converter import RateConverter
from echocfb.live.clocks.pairing import Pairing
from echocfb.live.clocks.playout import Playout
from echocfb.live.clocks.ring import Ring
from echocfb.live.counters import Dropouts, Durations
from echocfb.live.devices.buffering import Buffering
from echocfb.live.devices.listing import Device
from echocfb.live.devices.streams import Handler
from echocfb.live.devices.wiring import Capture, Wiring
from echocfb.live.playback import Playback
from echocfb.live.settings import Settings

HISTORY_S = 10.0  # how long a disk may stall
LATE_MS = (-60, -2)  # echo delays that waiting for the reference would mend, and that need it


class SignalPath:
    """Makes each device's callback. `mic`, `reference` and `output` hold what the canceller took and gave."""

    def __init__(
        self, settings: Settings, wiring: Wiring, reference_channels: int, dropouts: Dropouts
    ) -> None:
        self.sample_rate = rate = wiring.sample_rate
        mic_channels = len(wiring.mic.columns)
        self.canceller = EchoCanceller(
            rate, mic_channels=mic_channels, reference_channels=reference_channels, **settings.options
        )
        self.mic, self.reference, self.output = (
            Ring(round(HISTORY_S * rate), channels)
            for channels in (mic_channels, reference_channels, mic_channels)
        )
        self.end_frame = round(min((settings.duration_s or math.inf) * rate, sys.maxsize))
        self._wiring = wiring
        self._mic_delay_ms = settings.options.get("mic_delay_ms", 0)
        self.hand_on: Handler | None = None  # gets each block of output at once
        self.durations = Durations()  # of the callbacks that cancel
        self._pairs_lock = Lock()
        buffering = Buffering.of(settings, wiring)
        self._pairing = Pairing(
            rate,
            mic_channels=mic_channels,
            reference_channels=reference_channels,
            block_s=buffering.block_s,
            latency_s=buffering.latency_s,
            reference_is_played=wiring.speaker is not None,
            dropouts=dropouts,
            hurried_wait_s=buffering.hurried_wait_s,
        )

    def heed_delay(self, delay_ms: float | None) -> None:
        if delay_ms is not None and LATE_MS[0] < delay_ms + self._mic_delay_ms < LATE_MS[1]:
            self._pairing.stop_hurrying()

    def mic_handler(self) -> Handler:
        capture, reference_columns = self._wiring.mic, self._wiring.reference_columns
        read = self._reader(capture.device, capture.columns + reference_columns)
        mic_channels = len(capture.columns)

        def with_own_reference(block: np.ndarray, now_s: float) -> None:
            frames = read(block)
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

    def output_handler(self, device: Device, cushion_s: float, dropouts: Dropouts) -> Handler:
        converter = RateConverter(self.sample_rate, device.sample_rate, self.output.channels)
        playout = Playout(self.output, self.sample_rate, cushion_s, dropouts)
        left_over = np.zeros((0, self.output.channels), np.float32)

        def play(block: np.ndarray, now_s: float) -> None:
            nonlocal left_over
            if self.output.written >= self.end_frame:  # running dry now would be no dropout
                block.fill(0)
                return
            wanted = max(-((len(left_over) - len(block)) * self.sample_rate // device.sample_rate), 0)
            frames = np.concatenate([left_over, converter.convert(playout.take(wanted, now_s))])
            while len(frames) < len(block):
                frames = np.concatenate([frames, converter.convert(playout.take(1, now_s))])
            block[:], left_over = frames[: len(block)], frames[len(block) :]

        return play

    def _reader(self, device: Device, columns: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        converter = RateConverter(device.sample_rate, self.sample_rate, len(columns))
        if columns == list(range(len(columns))):  # the usual case needs no copy
            return lambda block: converter.convert(block[:, : len(columns)])
        return lambda block: converter.convert(block[:, columns])

    def _cancel_pairs(self, now_s: float) -> None:
        with self._pairs_lock:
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
            if self.hand_on:
                self.hand_on(output, time.perf_counter())
            self.durations.add(time.perf_counter() - called_s)
