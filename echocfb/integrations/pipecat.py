"""An input filter for pipecat, and the tap that gives it the bot's voice as the reference.

echo_filter = EchoFilter()
transport = LocalAudioTransport(LocalAudioTransportParams(audio_in_filter=echo_filter, ...))
Pipeline([transport.input(), stt, llm, tts, transport.output(), echo_filter.reference_tap()])
"""

import asyncio
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from echocfb.integrations.call_canceller import CallCanceller, Format
from echocfb.integrations.participants import Participants
from echocfb.integrations.voice_record import VoiceRecord
from echocfb.stats import Stats

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.audio.resamplers.base_audio_resampler import BaseAudioResampler
    from pipecat.audio.vad.vad_analyzer import VADAnalyzer, VADParams
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InputAudioRawFrame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor, FrameProcessorSetup
    from pipecat.serializers.base_serializer import FrameSerializer
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_output import BaseOutputTransport

    from echocfb.integrations.pipecat_vad import EchoVADAnalyzer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: the pipecat filter needs `pip install pipecat-ai`") from error

__all__ = ["EchoFilter"]

# A sound card plays out what it was given. A transport that takes more than this ahead drops it when
# interrupted.
UNSTOPPABLE_S = 0.25
# A resampler's bursts come up to a chunk late, which a telephone line bridges. Its echo takes longer.
LINE_BUFFER_S = 0.06


class EchoFilter(BaseAudioFilter):
    """Removes the bot's own voice from the transport's input, for each participant on their own.

    It takes the keywords of `EchoCanceller`. Give `mic_channels` if the input is not mono.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._mic_format = Format(0, 0)
        self._participants: Participants | None = None
        self._voice_record: VoiceRecord | None = None
        self._is_enabled = True

    @property
    def stats(self) -> Stats | None:
        """Of the participant who was heard first. None while the transport is not running."""
        return self._participants.first.canceller.stats if self._participants else None

    def reference_tap(self) -> FrameProcessor:
        """A processor to place after `transport.output()`, whose writes it then follows."""
        return _ReferenceTap(self)

    def vad_analyzer(self, params: VADParams | None = None) -> VADAnalyzer:
        """A voice activity detector that knows echo from a voice, and runs no second model."""
        self._voice_record = self._voice_record or VoiceRecord(self._options)
        return EchoVADAnalyzer(self._voice_record, params)

    async def start(self, sample_rate: int) -> None:
        self._mic_format = Format(sample_rate, self._options.get("mic_channels", 1))
        first = await asyncio.to_thread(CallCanceller, self._mic_format, self._options)  # it may compile
        self._participants = Participants(first)

    async def stop(self) -> None:
        self._participants = None

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        if self._participants is None:
            return audio
        call = self._participants.canceller_of(getattr(audio, "participant", None))
        cleaned = call.process(bytes(audio), self._mic_format, is_enabled=self._is_enabled)
        if self._voice_record:
            self._voice_record.add(cleaned)
        return cleaned.audio

    def _calls(self) -> list[CallCanceller]:
        return list(self._participants.calls.values()) if self._participants else []

    def _observe(self, frame: Frame, buffer_s: float = 0.0) -> None:
        if isinstance(frame, OutputAudioRawFrame):
            for call in self._calls():
                call.play(frame.audio, Format(frame.sample_rate, frame.num_channels), buffer_s)

    def _interrupt(self) -> None:
        if any(call.unplayed_s > UNSTOPPABLE_S for call in self._calls()):
            self._flush()

    def _flush(self) -> None:
        for call in self._calls():
            call.flush()


class _ParticipantAudio(bytes):
    """A filter is given only a frame's bytes, so they must say whose they are."""

    participant: Hashable


class _ReferenceTap(FrameProcessor):
    def __init__(self, echo_filter: EchoFilter) -> None:
        # Direct mode has no queue of its own, in which an interruption would drop audio already played.
        super().__init__(enable_direct_mode=True)
        self._echo_filter = echo_filter
        self._output: BaseOutputTransport | None = None
        self._is_connected = False

    async def setup(self, setup: FrameProcessorSetup) -> None:  # type: ignore[override]
        await super().setup(setup)
        if self._is_connected:
            return
        self._is_connected, self._output = True, _last_output(self.previous)
        if self._output:
            self._follow(self._output)
        for part in (part for processor in _upstream(self.previous) for part in _parts(processor)):
            if isinstance(part, BaseInputTransport) and part._params.audio_in_filter is self._echo_filter:
                _name_participants(part)

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if direction == FrameDirection.DOWNSTREAM:
            if isinstance(frame, InterruptionFrame):
                self._echo_filter._interrupt()
            elif isinstance(
                frame, FilterEnableFrame
            ):  # older pipecat passes it down instead of to the filter
                await self._echo_filter.process_frame(frame)
            elif self._output is None:
                self._echo_filter._observe(frame)
        await self.push_frame(frame, direction)

    def _follow(self, output: BaseOutputTransport) -> None:
        serializer = getattr(output._params, "serializer", None)
        resampler = getattr(serializer, "_output_resampler", None)
        if serializer:  # A telephone provider obeys. A program's own client may not.
            self._follow_interruptions(
                serializer, CallCanceller.flush if resampler else CallCanceller.may_flush
            )
        if resampler:
            self._follow_line(resampler)
        else:
            self._follow_writes(output)

    def _follow_line(self, resampler: BaseAudioResampler) -> None:
        """A telephony serializer's resampler holds audio back, and sends it in bursts of over 100 ms."""
        resample = resampler.resample

        async def resample_observed(audio: bytes, in_rate: int, out_rate: int) -> bytes:
            if sent := await resample(audio, in_rate, out_rate):
                buffer_s = 0.0 if in_rate == out_rate else LINE_BUFFER_S
                self._echo_filter._observe(OutputAudioRawFrame(sent, out_rate, 1), buffer_s)
            return sent

        resampler.resample = resample_observed  # type: ignore[method-assign]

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

    def _follow_interruptions(
        self, serializer: FrameSerializer, stop: Callable[[CallCanceller], None]
    ) -> None:
        """Calls `stop` when the client is told of an interruption, as by Twilio's `clear`."""
        serialize = serializer.serialize

        async def serialize_observed(frame: Frame) -> str | bytes | None:
            message: str | bytes | None = await serialize(frame)
            if message and isinstance(frame, InterruptionFrame):
                for call in self._echo_filter._calls():
                    stop(call)
            return message

        serializer.serialize = serialize_observed  # type: ignore[method-assign]


def _name_participants(transport: BaseInputTransport) -> None:
    push = transport.push_audio_frame

    async def push_named(frame: InputAudioRawFrame) -> None:
        frame.audio = audio = _ParticipantAudio(frame.audio)
        audio.participant = getattr(frame, "user_id", None), frame.transport_source
        await push(frame)

    transport.push_audio_frame = push_named  # type: ignore[method-assign]


def _last_output(last: FrameProcessor | None) -> BaseOutputTransport | None:
    """At or before that processor. None also where parallel pipelines hold several."""
    for processor in _upstream(last):
        if outputs := [part for part in _parts(processor) if isinstance(part, BaseOutputTransport)]:
            return outputs[0] if len(outputs) == 1 else None
    return None


def _upstream(processor: FrameProcessor | None) -> Iterator[FrameProcessor]:
    while processor is not None:
        yield processor
        processor = processor.previous


def _parts(processor: FrameProcessor) -> list[FrameProcessor]:
    """Itself, and all that is nested in it."""
    return [processor, *(part for child in processor.processors for part in _parts(child))]
