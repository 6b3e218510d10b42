"""An input filter for pipecat, and the tap that gives it the bot's voice as the reference.

echo_filter = EchoFilter()
transport = LocalAudioTransport(LocalAudioTransportParams(audio_in_filter=echo_filter, ...))
Pipeline([transport.input(), stt, llm, tts, transport.output(), echo_filter.reference_tap()])
"""

import asyncio
from typing import Any

from echocfb.integrations.audio_format import Format
from echocfb.integrations.call_canceller import CallCanceller
from echocfb.integrations.missing_reference import PATIENCE_S, MissingReference
from echocfb.integrations.participants import Participants
from echocfb.integrations.voice_record import VoiceRecord
from echocfb.stats import Stats

try:
    import pipecat
    from loguru import logger
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.audio.vad.vad_analyzer import VADAnalyzer, VADParams
    from pipecat.frames.frames import (
        BotSpeakingFrame,
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InterruptionFrame,
        OutputAudioRawFrame,
    )
    from pipecat.processors.frame_processor import FrameDirection, FrameProcessor, FrameProcessorSetup
    from pipecat.transports.base_output import BaseOutputTransport

    from echocfb.integrations import pipecat_hooks as hooks
    from echocfb.integrations.pipecat_vad import EchoVADAnalyzer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: the pipecat filter needs `pip install pipecat-ai`") from error

__all__ = ["EchoFilter"]

# A sound card plays out what it was given. A transport that takes more than this ahead drops it when
# interrupted.
UNSTOPPABLE_S = 0.25
TAP_WAIT_S = 3.0  # of the microphone; the tap may be in another pipeline, which starts a little later
BOT_SPEAKING_S = 0.2  # pipecat sends a `BotSpeakingFrame` this often
PLACE_THE_TAP = "Put `echo_filter.reference_tap()` right after `transport.output()`."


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
        self._missing = MissingReference(f"pipecat {pipecat.__version__}", logger.warning)
        self._was_started = self._has_tap = False
        self._untapped_s = 0.0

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
        self._was_started = True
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
        if not self._has_tap:  # Then nothing says when the bot speaks.
            self._untapped_s += self._mic_format.seconds(audio)
            if self._untapped_s > TAP_WAIT_S:
                self._missing.warn(f"no echo is removed, as the tap is in no pipeline. {PLACE_THE_TAP}")
        call = self._participants.canceller_of(getattr(audio, "participant", None))
        cleaned = call.process(bytes(audio), self._mic_format, is_enabled=self._is_enabled)
        if self._voice_record:
            self._voice_record.add(cleaned)
        return cleaned.audio

    def _calls(self) -> list[CallCanceller]:
        return list(self._participants.calls.values()) if self._participants else []


class _ReferenceTap(FrameProcessor):
    """Listens to the output before it. Where it cannot, it takes the frames that come down the pipeline."""

    def __init__(self, echo_filter: EchoFilter) -> None:
        # Direct mode has no queue of its own, in which an interruption would drop audio already played.
        super().__init__(enable_direct_mode=True)
        self._echo_filter, self._missing = echo_filter, echo_filter._missing
        self._output: BaseOutputTransport | None = None
        self._is_connected = self._takes_frames = False
        self._spoken_s = 0.0

    async def setup(self, setup: FrameProcessorSetup) -> None:  # type: ignore[override]
        await super().setup(setup)
        if self._is_connected:
            return
        self._is_connected = self._echo_filter._has_tap = True
        self._output = hooks.last_output(self.previous)
        self._takes_frames = self._output is None
        if self._output:
            hooks.watch_output(self._output, self)
        hooks.name_participants(self.previous, self._echo_filter)

    async def process_frame(self, frame: Frame, direction: FrameDirection) -> None:
        await super().process_frame(frame, direction)
        if isinstance(frame, BotSpeakingFrame):
            self._check_reference(BOT_SPEAKING_S)
        elif direction == FrameDirection.DOWNSTREAM:
            if isinstance(frame, OutputAudioRawFrame):
                if self._takes_frames:
                    self._play(frame)
                self._check_reference(_format_of(frame).seconds(frame.audio))
            elif isinstance(frame, InterruptionFrame):
                if any(call.unplayed_s > UNSTOPPABLE_S for call in self._echo_filter._calls()):
                    self._flush()
            elif isinstance(frame, FilterEnableFrame):  # older pipecat does not hand it to the filter
                await self._echo_filter.process_frame(frame)
        await self.push_frame(frame, direction)

    def on_audio(self, frame: OutputAudioRawFrame, buffer_s: float = 0.0) -> None:
        self._takes_frames = False
        self._play(frame, buffer_s)

    def on_not_connected(self) -> None:
        self._spoken_s = 0.0
        self._flush()

    def on_client_interrupted(self, is_telephone: bool) -> None:
        """A telephone provider obeys. A program's own client may not."""
        for call in self._echo_filter._calls():
            if is_telephone:
                call.flush()
            else:
                call.may_flush()

    def _play(self, frame: OutputAudioRawFrame, buffer_s: float = 0.0) -> None:
        self._missing.has_arrived = True
        for call in self._echo_filter._calls():
            call.play(frame.audio, _format_of(frame), buffer_s)

    def _flush(self) -> None:
        for call in self._echo_filter._calls():
            call.flush()

    def _check_reference(self, spoken_s: float) -> None:
        """Speech mostly counts twice, as its audio and as pipecat's word of it."""
        self._spoken_s += spoken_s
        if self._spoken_s < 2 * PATIENCE_S:
            return
        if not self._echo_filter._was_started:
            self._missing.warn(
                "no echo is removed, as the bot speaks and no transport has started the filter. "
                "Give the tap's `EchoFilter` to the transport as `audio_in_filter`."
            )
        elif not self._missing.has_arrived and self._output is None:
            self._missing.warn(
                f"no echo is removed, as the bot speaks and no reference reaches the tap. {PLACE_THE_TAP}"
            )
        elif not self._missing.has_arrived and self._output:
            self._takes_frames = True
            self._missing.warn(
                f"echo may pass, as the bot speaks and no reference comes through "
                f"`{type(self._output).__name__}.{hooks.write_method(self._output)}`. This release or "
                "transport writes its audio some other way, which needs a newer echocfb. The frames that "
                "reach the tap are used instead, which on a sound card come too late."
            )


def _format_of(frame: OutputAudioRawFrame) -> Format:
    return Format(frame.sample_rate, frame.num_channels)
