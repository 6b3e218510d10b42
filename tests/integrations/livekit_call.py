"""A real `AgentSession` and `RoomIO`, whose tracks lead to a simulated caller instead of a server."""

import asyncio
import logging
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from call import BARGE_IN_S, SENTENCE_S, VOICE_RATE, Room, Take, barge_in, floats, pcm, sentences
from livekit import rtc
from livekit.agents import Agent, AgentSession, room_io

from echocfb.integrations.livekit import EchoFilter

NETWORK_S = 0.25
JITTER_S = 0.04
NO_MODELS = {  # the defaults would ask LiveKit's cloud
    "vad": None,
    "turn_handling": {"turn_detection": "manual", "interruption": {"mode": "vad"}},
}


def frame_of(samples):
    return rtc.AudioFrame(pcm(samples), VOICE_RATE, 1, len(samples))


async def synthesised(samples):
    """At ten times real time."""
    for piece in np.array_split(samples, len(samples) * 10 // VOICE_RATE):
        yield frame_of(piece)
        await asyncio.sleep(0.01)


@contextmanager
def collecting_warnings(warnings):
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: warnings.append(record.getMessage())
    logging.getLogger("echocfb").addHandler(handler)
    try:
        yield warnings
    finally:
        logging.getLogger("echocfb").removeHandler(handler)


class ServerlessRoom(rtc.Room):
    """Only the signalling is simulated. The audio runs through LiveKit's own sources, tracks and streams."""

    def __init__(self, acoustics, seed):
        super().__init__()
        self._acoustics, self._rng = acoustics, np.random.default_rng(seed)
        self._mic = rtc.AudioSource(VOICE_RATE, 1, queue_size_ms=0)
        track = rtc.LocalAudioTrack.create_audio_track("mic", self._mic)
        publication = SimpleNamespace(
            sid="mic", track=track, source=rtc.TrackSource.SOURCE_MICROPHONE, audio_features=[]
        )
        self._caller = SimpleNamespace(
            identity="caller",
            sid="caller",
            kind=rtc.ParticipantKind.PARTICIPANT_KIND_SIP,
            attributes={},
            track_publications={"mic": publication},
        )
        self.calling = None

    def isconnected(self):
        return True

    @property
    def remote_participants(self):
        return {"caller": self._caller}

    @property
    def local_participant(self):
        async def nothing(*_, **__):
            pass

        async def publish_track(track, _options):
            self.calling = asyncio.create_task(self._answer(track))
            return SimpleNamespace(sid="voice", wait_for_subscription=nothing)

        return SimpleNamespace(
            identity="agent",
            sid="agent",
            kind=rtc.ParticipantKind.PARTICIPANT_KIND_AGENT,
            attributes={},
            publish_track=publish_track,
            set_attributes=nothing,
            send_bytes=nothing,
        )

    async def _answer(self, track):
        stream, held = rtc.AudioStream(track, sample_rate=VOICE_RATE), []
        try:
            async for event in stream:
                held.append(frame_of(self._acoustics.hear(floats(event.frame.data))))
                if len(held) * event.frame.duration > self._rng.uniform(0, JITTER_S):
                    for frame in held:
                        await self._mic.capture_frame(frame)
                    held.clear()
        finally:
            await stream.aclose()


class RecordingFilter(EchoFilter):
    def __init__(self, take):
        super().__init__()
        self.take = take

    def _clean(self, frame):
        self.take.mic += frame.data.cast("B")
        return super()._clean(frame)


class Greeter(Agent):
    def __init__(self, take, greeting):
        super().__init__(instructions="")
        self.take, self.greeting = take, greeting

    async def on_enter(self):
        self.session.say("", audio=synthesised(self.greeting))


async def room_call(seed, auto_gain_control):
    take, acoustics = Take(VOICE_RATE, barge_in(seed, VOICE_RATE)), Room(seed, VOICE_RATE, NETWORK_S)
    room, speech = ServerlessRoom(acoustics, seed), sentences(seed, 4)
    session, echo_filter = AgentSession(**NO_MODELS), RecordingFilter(take)
    audio_input = room_io.AudioInputOptions(auto_gain_control=auto_gain_control)
    options = room_io.RoomOptions(audio_input=audio_input, text_input=False, text_output=False)

    echo_filter.attach(session)
    await session.start(Greeter(take, speech[0]), room=room, room_options=options)

    push_audio = session._activity.push_audio  # where the VAD, the STT and a realtime model get their audio

    def hear(frame):
        take.heard += frame.data.cast("B")
        push_audio(frame)

    session._activity.push_audio = hear
    await take.only_echo("first", SENTENCE_S + 0.7)
    session.say("", audio=synthesised(speech[1]))
    await take.only_echo("before the caller", 1.2)
    acoustics.talk(take.voice)
    await asyncio.sleep(0.6)
    session.output.audio.pause()
    await asyncio.sleep(0.3)
    await session.interrupt()
    session.output.audio.resume()
    await asyncio.sleep(BARGE_IN_S - 0.3)
    session.say("", audio=synthesised(speech[2]))
    asyncio.get_running_loop().call_later(0.9, session.output.audio.pause)
    await take.only_echo("paused", 1.5)
    session.output.audio.resume()
    await take.only_echo("resumed", SENTENCE_S - 0.6)
    session.say("", audio=synthesised(speech[3]))
    asyncio.get_running_loop().call_later(1.5, session.interrupt)
    await take.only_echo("cut short", 2.0)
    await asyncio.sleep(0.15)

    room.calling.cancel()
    await session.aclose()
    return take


def room_take(seed, auto_gain_control=False):
    with collecting_warnings([]) as warnings:
        take = asyncio.run(asyncio.wait_for(room_call(seed, auto_gain_control), 100))
    take.warnings = warnings
    return take


def room_take_with_gain_control(seed):
    return room_take(seed, auto_gain_control=True)
