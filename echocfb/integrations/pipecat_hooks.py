"""Where pipecat's transports are watched. All that differs between its releases is here.

No event or observer sees audio before it sounds: a chunk is pushed only after its write has returned, and
`audio_out_filter` comes before the volume and the mixer. So the public methods that a transport or a
serializer implements are wrapped, on that one object.
"""

from collections.abc import Awaitable, Callable, Hashable, Iterator
from functools import partial
from typing import Any, Protocol

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.frames.frames import Frame, InputAudioRawFrame, InterruptionFrame, OutputAudioRawFrame
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.serializers.base_serializer import FrameSerializer
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams

# A resampler's bursts come up to a chunk late, which a telephone line bridges. Its echo takes longer.
LINE_BUFFER_S = 0.06

Method = Callable[..., Awaitable[Any]]


class OutputListener(Protocol):
    def on_audio(self, frame: OutputAudioRawFrame, buffer_s: float = 0.0) -> None:
        """It is about to be sent. See `CallCanceller.play`."""

    def on_not_connected(self) -> None:
        """The last audio went nowhere."""

    def on_client_interrupted(self, is_telephone: bool) -> None:
        """The client is told to drop what it has, as by Twilio's `clear`."""


class ParticipantAudio(bytes):
    """A filter is given only a frame's bytes, so they must say whose they are."""

    participant: Hashable


def watch_output(output: BaseOutputTransport, listener: OutputListener) -> None:
    serializer = _setting(output, "serializer")
    resampler = _bursting_resampler(serializer)

    async def write(method: Method, frame: Frame, *more: Any, **keywords: Any) -> Any:
        if not isinstance(frame, OutputAudioRawFrame):
            return await method(frame, *more, **keywords)
        if not resampler:
            listener.on_audio(frame)
        if (is_written := await method(frame, *more, **keywords)) is False:
            listener.on_not_connected()
        return is_written

    async def resample(method: Method, audio: bytes, in_rate: int, out_rate: int) -> Any:
        if sent := await method(audio, in_rate, out_rate):
            buffer_s = 0.0 if in_rate == out_rate else LINE_BUFFER_S
            listener.on_audio(OutputAudioRawFrame(sent, out_rate, 1), buffer_s)
        return sent

    async def serialize(method: Method, frame: Frame, *more: Any, **keywords: Any) -> Any:
        if (message := await method(frame, *more, **keywords)) and isinstance(frame, InterruptionFrame):
            # Only the telephone providers' wire formats have a fixed rate.
            listener.on_client_interrupted(bool(resampler or getattr(serializer, "audio_out_sample_rate", 0)))
        return message

    _wrap(output, write_method(output), write)
    _wrap(resampler, "resample", resample)
    _wrap(serializer, "serialize", serialize)


def write_method(output: BaseOutputTransport) -> str:
    """`write_frame` came in 1.19, which still calls the older method of a transport that overrides it."""
    older, inherited = (
        getattr(cls, "write_audio_frame", None) for cls in (type(output), BaseOutputTransport)
    )
    return "write_frame" if older is inherited and hasattr(output, "write_frame") else "write_audio_frame"


def name_participants(last: FrameProcessor | None, audio_filter: BaseAudioFilter) -> None:
    """In the inputs that have this filter, at or before that processor."""

    async def push(method: Method, frame: InputAudioRawFrame, *more: Any, **keywords: Any) -> Any:
        frame.audio = audio = ParticipantAudio(frame.audio)
        audio.participant = getattr(frame, "user_id", None), frame.transport_source
        return await method(frame, *more, **keywords)

    for part in (part for processor in _upstream(last) for part in _parts(processor)):
        if isinstance(part, BaseInputTransport) and _setting(part, "audio_in_filter") is audio_filter:
            _wrap(part, "push_audio_frame", push)


def last_output(last: FrameProcessor | None) -> BaseOutputTransport | None:
    """At or before that processor. None also where parallel pipelines hold several."""
    for processor in _upstream(last):
        if outputs := [part for part in _parts(processor) if isinstance(part, BaseOutputTransport)]:
            return outputs[0] if len(outputs) == 1 else None
    return None


def _setting(transport: FrameProcessor, name: str) -> Any:
    """A transport does not offer the parameters that it was given, so they are known by their type."""
    params = (value for value in vars(transport).values() if isinstance(value, TransportParams))
    return getattr(transport, name, None) or getattr(next(params, None), name, None)


def _bursting_resampler(serializer: object) -> object:
    """Up to 1.15 a telephony serializer holds audio back, and sends it in bursts of over 100 ms.

    Only its private resampler shows what was sent. Those releases no longer change, and are known by their
    lack of `audio_out_sample_rate`. Later ones send each chunk as it is written.
    """
    if hasattr(FrameSerializer, "audio_out_sample_rate") or hasattr(BaseOutputTransport, "write_frame"):
        return None
    return getattr(serializer, "_output_resampler", None)


def _wrap(owner: object, name: str, wrapper: Method) -> None:
    """`wrapper` is called instead, with the method first. One that is missing is noticed by its silence."""
    if method := getattr(owner, name, None):
        setattr(owner, name, partial(wrapper, method))


def _upstream(processor: FrameProcessor | None) -> Iterator[FrameProcessor]:
    while processor is not None:
        yield processor
        processor = processor.previous


def _parts(processor: FrameProcessor) -> list[FrameProcessor]:
    """Itself, and all that is nested in it."""
    return [processor, *(part for child in processor.processors for part in _parts(child))]
