"""An input filter for pipecat, and the tap that gives it the bot's voice as the reference.

echo_filter = EchoFilter()
transport = LocalAudioTransport(LocalAudioTransportParams(audio_in_filter=echo_filter, ...))
Pipeline([transport.input(), stt, llm, tts, transport.output(), echo_filter.reference_tap()])
"""

import asyncio
from typing import Any

from echocfb.push_canceller import PushCanceller
from echocfb.stats import Stats

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: the pipecat filter needs `pip install pipecat-ai`") from error

__all__ = ["EchoFilter"]

USUAL_FORMAT = (24_000, 1)  # pipecat's output rate and channels; the first frame played corrects it


class EchoFilter(BaseAudioFilter):
    """Removes the bot's own voice from the transport's input.

    It takes the keywords of `EchoCanceller`. Give `mic_channels` if the input is not mono.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._sample_rate = 0
        self._reference_format = USUAL_FORMAT
        self._canceller: PushCanceller | None = None
        self._is_enabled = True

    @property
    def stats(self) -> Stats | None:
        """None while the transport is not running."""
        return self._canceller.stats if self._canceller else None

    def reference_tap(self) -> FrameProcessor:
        """A processor to place directly after `transport.output()`, where audio has just been played."""
        return _ReferenceTap(self)

    async def start(self, sample_rate: int) -> None:
        self._sample_rate = sample_rate
        self._canceller = await asyncio.to_thread(self._new_canceller)  # the first one may compile

    async def stop(self) -> None:
        self._canceller = None

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        if self._canceller is None:
            return audio
        clean = self._canceller.process(audio)  # even while disabled, to stay in step with the reference
        return clean if self._is_enabled else audio

    def _new_canceller(self) -> PushCanceller:
        rate, channels = self._reference_format
        options = self._options | {"reference_rate": rate, "reference_channels": channels}
        return PushCanceller(self._sample_rate, **options)

    def _observe(self, frame: Frame) -> None:
        if self._canceller is None:
            return
        if isinstance(frame, OutputAudioRawFrame):
            if (frame.sample_rate, frame.num_channels) != self._reference_format:
                self._reference_format = frame.sample_rate, frame.num_channels
                self._canceller = self._new_canceller()
            self._canceller.push_reference(frame.audio)
        elif isinstance(frame, InterruptionFrame):
            self._canceller.flush_reference()


class _ReferenceTap(FrameProcessor):
    def __init__(self, echo_filter: EchoFilter) -> None:
        # Direct mode has no queue of its own, in which an interruption would drop audio already played.
        super().__init__(enable_direct_mode=True)
        self._echo_filter = echo_filter

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if direction == FrameDirection.DOWNSTREAM:
            self._echo_filter._observe(frame)
        await self.push_frame(frame, direction)
