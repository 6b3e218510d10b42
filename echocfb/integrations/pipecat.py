"""An input filter for pipecat, and the tap that gives it the bot's voice as the reference.

echo_filter = EchoFilter()
transport = LocalAudioTransport(LocalAudioTransportParams(audio_in_filter=echo_filter, ...))
Pipeline([transport.input(), stt, llm, tts, transport.output(), echo_filter.reference_tap()])
"""

import asyncio
from typing import Any

from echocfb.integrations.call_canceller import CallCanceller, Format
from echocfb.stats import Stats

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InterruptionFrame,
        OutputAudioRawFrame,
        StartFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor
    from pipecat.transports.base_output import BaseOutputTransport
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: the pipecat filter needs `pip install pipecat-ai`") from error

__all__ = ["EchoFilter"]

# A sound card plays out what it was given. A transport that takes more than this ahead drops it when
# interrupted. Where a client drops less, a reference that is too long does less harm than one too short.
UNSTOPPABLE_S = 0.25


class EchoFilter(BaseAudioFilter):
    """Removes the bot's own voice from the transport's input.

    It takes the keywords of `EchoCanceller`. Give `mic_channels` if the input is not mono.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._mic_format = Format(0, 0)
        self._call: CallCanceller | None = None
        self._is_enabled = True

    @property
    def stats(self) -> Stats | None:
        """None while the transport is not running."""
        return self._call.canceller.stats if self._call else None

    def reference_tap(self) -> FrameProcessor:
        """A processor to place after `transport.output()`, whose writes it then follows."""
        return _ReferenceTap(self)

    async def start(self, sample_rate: int) -> None:
        self._mic_format = Format(sample_rate, self._options.get("mic_channels", 1))
        self._call = await asyncio.to_thread(CallCanceller, self._mic_format, self._options)  # it may compile

    async def stop(self) -> None:
        self._call = None

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        if self._call is None:
            return audio
        return self._call.process(audio, self._mic_format, is_enabled=self._is_enabled)

    def _observe(self, frame: Frame) -> None:
        if self._call and isinstance(frame, OutputAudioRawFrame):
            self._call.play(frame.audio, Format(frame.sample_rate, frame.num_channels))

    def _interrupt(self) -> None:
        if self._call and self._call.unplayed_s > UNSTOPPABLE_S:
            self._flush()

    def _flush(self) -> None:
        if self._call:
            self._call.flush()


class _ReferenceTap(FrameProcessor):
    def __init__(self, echo_filter: EchoFilter) -> None:
        # Direct mode has no queue of its own, in which an interruption would drop audio already played.
        super().__init__(enable_direct_mode=True)
        self._echo_filter = echo_filter
        self._output: BaseOutputTransport | None = None

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if direction == FrameDirection.DOWNSTREAM:
            if isinstance(frame, StartFrame) and self._output is None:
                self._output = _last_output(self.previous)
                if self._output:
                    self._follow_writes(self._output)
            elif isinstance(frame, InterruptionFrame):
                self._echo_filter._interrupt()
            elif self._output is None:
                self._echo_filter._observe(frame)
        await self.push_frame(frame, direction)

    def _follow_writes(self, output: BaseOutputTransport) -> None:
        """A chunk comes down the pipeline only once it is written, when it is sounding already."""
        write, echo_filter = output.write_audio_frame, self._echo_filter

        async def write_observed(frame: OutputAudioRawFrame) -> bool:
            echo_filter._observe(frame)
            is_written = await write(frame)
            if is_written is False:  # nobody is connected
                echo_filter._flush()
            return is_written

        output.write_audio_frame = write_observed  # type: ignore[method-assign]


def _last_output(processor: FrameProcessor | None) -> BaseOutputTransport | None:
    """At or before the processor. None also where parallel pipelines hold several."""
    while processor is not None:
        if outputs := _outputs_in(processor):
            return outputs[0] if len(outputs) == 1 else None
        processor = processor.previous
    return None


def _outputs_in(processor: FrameProcessor) -> list[BaseOutputTransport]:
    if isinstance(processor, BaseOutputTransport):
        return [processor]
    return [output for part in processor.processors for output in _outputs_in(part)]
