"""What the callbacks do. Nothing here waits, compiles or touches a file."""

import math
import sys
from collections.abc import Callable

import numpy as np

from echocfb.audio.live.devices import Device
from echocfb.audio.live.meters import Dropouts
from echocfb.audio.live.pairing import Pairing
from echocfb.audio.live.playback import Playback
from echocfb.audio.live.playout import Playout
from echocfb.audio.live.ring import Ring
from echocfb.audio.live.settings import Settings
from echocfb.audio.live.streams import Handler
from echocfb.audio.live.wiring import Capture, Wiring
from echocfb.canceller import EchoCanceller
from echocfb.rate_converter import RateConverter

HISTORY_S = 10.0  # how long a disk may stall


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
        self._dropouts = dropouts
        self._cushion_s = (settings.latency_ms / 2 + settings.block_ms) / 1000
        self._pairing = Pairing(
            rate,
            mic_channels=mic_channels,
            reference_channels=reference_channels,
            block_s=settings.block_ms / 1000,
            latency_s=settings.latency_ms / 1000,
            reference_is_played=wiring.speaker is not None,
            dropouts=dropouts,
        )

    def mic_handler(self) -> Handler:
        capture, reference_columns = self._wiring.mic, self._wiring.reference_columns
        read = self._reader(capture.device, capture.columns + reference_columns)
        mic_channels = len(capture.columns)

        def with_own_reference(block: np.ndarray, _now_s: float) -> None:
            frames = read(block)
            self._cancel(frames[:, :mic_channels], frames[:, mic_channels:])

        def with_other_device(block: np.ndarray, now_s: float) -> None:
            self._pairing.mic.put(read(block), now_s)
            if pair := self._pairing.take(now_s):
                self._cancel(*pair)

        return with_own_reference if reference_columns else with_other_device

    def loopback_handler(self, capture: Capture) -> Handler:
        read = self._reader(capture.device, capture.columns)
        return lambda block, now_s: self._pairing.reference.put(read(block), now_s)

    def speaker_handler(self, speaker: Device, playback: Playback) -> Handler:
        converter = RateConverter(speaker.sample_rate, self.sample_rate, playback.channels)

        def play(block: np.ndarray, now_s: float) -> None:
            block[:] = frames = playback.take(len(block))
            self._pairing.reference.put(converter.convert(frames), now_s)

        return play

    def output_handler(self, device: Device) -> Handler:
        converter = RateConverter(self.sample_rate, device.sample_rate, self.output.channels)
        playout = Playout(self.output, self.sample_rate, self._cushion_s, self._dropouts)
        left_over = np.zeros((0, self.output.channels), np.float32)

        def play(block: np.ndarray, now_s: float) -> None:
            nonlocal left_over
            if self.output.written >= self.end_frame:  # running dry now would be no dropout
                block.fill(0)
                return
            wanted = -((len(left_over) - len(block)) * self.sample_rate // device.sample_rate)
            frames = np.concatenate([left_over, converter.convert(playout.take(max(wanted, 0), now_s))])
            while len(frames) < len(block):
                frames = np.concatenate([frames, converter.convert(playout.take(1, now_s))])
            block[:], left_over = frames[: len(block)], frames[len(block) :]

        return play

    def _reader(self, device: Device, columns: list[int]) -> Callable[[np.ndarray], np.ndarray]:
        converter = RateConverter(device.sample_rate, self.sample_rate, len(columns))
        if columns == list(range(len(columns))):  # the usual case needs no copy
            return lambda block: converter.convert(block[:, : len(columns)])
        return lambda block: converter.convert(block[:, columns])

    def _cancel(self, mic: np.ndarray, reference: np.ndarray) -> None:
        # The canceller gets no hint of a dropout: a replay of the recording could not repeat it.
        wanted = self.end_frame - self.output.written
        if wanted > 0:
            mic, reference = mic[:wanted], reference[:wanted]
            output = self.canceller.process(mic, reference)
            self.mic.write(mic)
            self.reference.write(reference)
            self.output.write(output)
