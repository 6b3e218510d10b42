"""A real `AgentSession` on the virtual clock. LiveKit's native sources keep real time, so it has none."""

import asyncio
import time

import numpy as np
from call import VOICE_RATE, Interruptions, Room, floats
from livekit.agents import Agent, AgentSession, inference
from livekit.agents.voice import io
from livekit_call import NETWORK_S, frame_of, synthesised
from virtual_clock import run_on_virtual_clock

from echocfb.integrations.livekit import EchoFilter

BLOCK_S = 0.05  # as from a room
BLOCK_FRAMES = round(BLOCK_S * VOICE_RATE)


class Loudspeaker(io.AudioOutput):
    def __init__(self):
        super().__init__(label="loudspeaker", capabilities=io.AudioOutputCapabilities(pause=False))
        self._queued, self._is_flushed, self._is_playing = np.zeros(0), False, False
        self._taken_at_s = time.monotonic()

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if not self._is_playing:
            self._is_playing, self._is_flushed = True, False
            self._queued = np.zeros(self._frames_since_taken())
            self.on_playback_started(created_at=time.time())
        self._queued = np.append(self._queued, floats(frame.data))

    def flush(self):
        super().flush()
        self._is_flushed = True

    def clear_buffer(self):
        self._queued = self._queued[: self._frames_since_taken()]
        self._finish(interrupted=True)

    def take(self):
        played, self._queued = np.split(self._queued, [BLOCK_FRAMES])
        self._taken_at_s = time.monotonic()
        if self._is_flushed and not len(self._queued):
            self._finish(interrupted=False)
        return np.pad(played, (0, BLOCK_FRAMES - len(played)))

    def _frames_since_taken(self):
        return round((time.monotonic() - self._taken_at_s) * VOICE_RATE)

    def _finish(self, interrupted):
        if self._is_playing:
            self._is_playing = False
            self.on_playback_finished(playback_position=0.0, interrupted=interrupted)


class Microphone(io.AudioInput):
    def __init__(self, room, loudspeaker):
        super().__init__(label="microphone")
        self._room, self._loudspeaker, self._due_s = room, loudspeaker, time.monotonic()

    async def __anext__(self):
        self._due_s += BLOCK_S
        await asyncio.sleep(self._due_s - time.monotonic())
        return frame_of(self._room.hear(self._loudspeaker.take()))


def livekit_interruptions(seed, detector="echocfb", voice_db=0):
    """`detector` is "echocfb", "silero", or "silero alone" for a call with no filter."""

    async def call():
        room, interruptions, echo_filter = Room(seed, VOICE_RATE, NETWORK_S), Interruptions(), EchoFilter()
        session = AgentSession(
            vad=echo_filter.vad() if detector == "echocfb" else inference.VAD(),
            turn_handling={
                "turn_detection": "vad",
                "interruption": {"mode": "vad", "resume_false_interruption": False},
            },
            aec_warmup_duration=None,
        )
        session.output.audio = loudspeaker = Loudspeaker()
        session.input.audio = Microphone(room, loudspeaker)
        session.on("user_state_changed", lambda event: event.new_state == "speaking" and interruptions.note())
        if detector != "silero alone":
            echo_filter.attach(session)
        await session.start(Agent(instructions=""))

        speeches = []

        async def say(sentence):
            speeches.append(session.say("", audio=synthesised(sentence)))

        await asyncio.sleep(10 * BLOCK_S)
        await interruptions.script(seed, say, room, voice_db)
        interruptions.were_cut_short = [speech.interrupted for speech in speeches]
        await session.aclose()
        return interruptions

    return run_on_virtual_clock(call())
