"""Removes a LiveKit agent's own voice from what it hears.

echo_filter = EchoFilter()
echo_filter.attach(session)
audio_input = room_io.AudioInputOptions(auto_gain_control=False)
await session.start(agent, room=ctx.room, room_options=room_io.RoomOptions(audio_input=audio_input))
"""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from echocfb.errors import EchoCfbError
from echocfb.integrations.audio_format import Format
from echocfb.integrations.call_canceller import CallCanceller
from echocfb.integrations.missing_reference import PATIENCE_S, MissingReference
from echocfb.integrations.voice_record import VoiceRecord
from echocfb.stats import Stats

try:
    from livekit import agents, rtc
    from livekit.agents import AgentSession, AgentStateChangedEvent, vad
    from livekit.agents.voice import io

    from echocfb.integrations.livekit_vad import EchoVAD, VADOptions
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: the LiveKit filter needs `pip install livekit-agents`") from error

__all__ = ["EchoFilter"]

USUAL_MIC_FORMAT = Format(24_000, 1)  # the first frame heard corrects it


class EchoFilter:
    """Cancels the echo in one `AgentSession`. It takes the keywords of `EchoCanceller`.

    The constructor compiles or loads the kernels. Set `enabled` to False to pass the input on as it is.
    """

    def __init__(self, **options: Any) -> None:
        self.enabled = True
        self._call = CallCanceller(USUAL_MIC_FORMAT, options)
        self._options = options
        self._voice_record: VoiceRecord | None = None
        self._session: AgentSession[Any] | None = None
        self._speaker: object = None
        self._undo: list[Callable[[], None]] = []
        self._missing = MissingReference(
            f"LiveKit Agents {agents.__version__}", logging.getLogger("echocfb").warning
        )
        self._unused_source: object = None

    @property
    def stats(self) -> Stats:
        return self._call.canceller.stats

    def vad(self, **options: float) -> vad.VAD:
        """A detector for `AgentSession(vad=...)` that knows echo from a voice, and runs no second model.

        It takes `min_speech_duration`, `min_silence_duration`, `prefix_padding_duration`,
        `max_buffered_speech` and `activation_threshold`, as LiveKit's own does.
        """
        self._voice_record = self._voice_record or VoiceRecord(self._options)
        return EchoVAD(self._voice_record, VADOptions(**options))

    def attach(self, session: AgentSession[Any]) -> None:
        """Before or after `session.start`; before, if the agent greets in `on_enter`."""
        if self._session not in (None, session):
            raise EchoCfbError("this EchoFilter has a session already; make one for each")
        self._session = session
        # A session gets its input and output while it starts, and they can be replaced later.
        session.on("agent_state_changed", self._connect)
        session.on("agent_state_changed", self._expect_reference)
        session.on("speech_created", self._connect)
        self._connect()

    def _connect(self, _event: object = None) -> None:
        assert self._session
        self._follow_output()
        link = source = self._session.input.audio
        while link and not isinstance(link, _CleanInput):
            link = link.source
        if source and not link:
            self._session.input.audio = _CleanInput(source, self._clean)

    def _clean(self, frame: rtc.AudioFrame) -> rtc.AudioFrame | None:
        self._follow_output()
        clean = self._call.process(bytes(frame.data), _format_of(frame), is_enabled=self.enabled)
        if self._voice_record:
            self._voice_record.add(clean)
        layout = frame.sample_rate, frame.num_channels, len(clean)
        return rtc.AudioFrame(bytearray(clean.audio), *layout, userdata=frame.userdata) if clean else None

    def _follow_output(self) -> None:
        """Watch the last queue before the network.

        A room's output keeps whole sentences, and on a pause drops only what it has passed to its
        `AudioSource`. So the source's calls say exactly what sounds, which the output's do not.
        """
        assert self._session
        sink = self._session.output.audio
        while sink and sink.next_in_chain:
            sink = sink.next_in_chain
        if sink is None:
            return
        sources = (part for part in vars(sink).values() if isinstance(part, rtc.AudioSource))
        speaker = next((source for source in sources if source is not self._unused_source), sink)
        if speaker is self._speaker:
            return
        self._stop_watching()
        self._speaker, self._missing.has_arrived, call = speaker, False, self._call
        watchers: dict[str, Callable[..., None]] = {
            "capture_frame": self._play,
            "clear_buffer" if speaker is sink else "clear_queue": call.flush,
        }
        if speaker is sink and sink.can_pause:
            watchers |= {"pause": call.pause, "resume": call.resume}
        for name in [name for name in watchers if not hasattr(speaker, name)]:
            del watchers[name]
            self._missing.warn(f"echo may pass, as `{type(speaker).__name__}` has no `{name}` to watch.")
        self._undo = [_watch(speaker, name, watcher) for name, watcher in watchers.items()]

    def _play(self, frame: rtc.AudioFrame, *_: object, **__: object) -> None:
        self._missing.has_arrived = True
        self._call.play(bytes(frame.data), _format_of(frame))

    def _expect_reference(self, event: AgentStateChangedEvent) -> None:
        """An agent also counts as speaking when it only writes."""
        assert self._session
        if (
            event.new_state == "speaking"
            and self._session.output.audio
            and self._session.output.audio_enabled
        ):
            asyncio.get_running_loop().call_later(PATIENCE_S, self._check_reference, self._speaker)

    def _check_reference(self, speaker: object) -> None:
        if self._missing.has_arrived or speaker is not self._speaker:
            return
        cause = (
            f"the agent speaks and no reference comes through `{type(speaker).__name__}.capture_frame`. "
            "This release or output plays its audio some other way, which needs a newer echocfb."
        )
        if isinstance(speaker, rtc.AudioSource):
            self._missing.warn(f"echo may pass, as {cause} The output itself is watched instead.")
            self._unused_source = speaker
            self._follow_output()
        else:
            self._missing.warn(f"no echo is removed, as {cause}")

    def _stop_watching(self) -> None:
        for undo in self._undo:
            undo()
        self._call.flush()
        self._call.resume()


class _CleanInput(io.AudioInput):
    def __init__(
        self, source: io.AudioInput, clean: Callable[[rtc.AudioFrame], rtc.AudioFrame | None]
    ) -> None:
        super().__init__(label="echocfb", source=source)
        self._clean = clean

    async def __anext__(self) -> rtc.AudioFrame:
        while (frame := self._clean(await super().__anext__())) is None:
            pass
        return frame


def _format_of(frame: rtc.AudioFrame) -> Format:
    return Format(frame.sample_rate, frame.num_channels)


def _watch(owner: object, name: str, watcher: Callable[..., None]) -> Callable[[], None]:
    """Have `watcher` called first whenever this one object's method is. Returns what undoes that."""
    method = getattr(owner, name)

    def watched(*arguments: Any, **keywords: Any) -> Any:
        watcher(*arguments, **keywords)
        return method(*arguments, **keywords)

    setattr(owner, name, watched)
    return lambda: setattr(owner, name, method)
