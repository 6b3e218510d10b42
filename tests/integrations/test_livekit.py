"""The filter in a real `AgentSession`."""

import asyncio
import os

import numpy as np
import pytest
from call import VOICE_RATE, check, floats, sentences

from echocfb import EchoCfbError

if not os.environ.get("CI"):
    pytest.importorskip("livekit.agents")

from livekit.agents import Agent, AgentSession
from livekit.agents.voice import io
from livekit_call import NO_MODELS, frame_of, room_take

from echocfb.integrations.livekit import EchoFilter


def test_the_agent_hears_its_caller_and_not_itself_from_its_greeting_on():
    EchoFilter()  # loads the kernels
    check(lambda: room_take(1))


class Tone(io.AudioInput):
    async def __anext__(self):
        await asyncio.sleep(0.05)
        return frame_of(np.full(1200, 0.25))


class Sink(io.AudioOutput):
    def __init__(self):
        super().__init__(label="sink", capabilities=io.AudioOutputCapabilities(pause=True))
        self.frames = []

    async def capture_frame(self, frame):
        self.frames.append(frame)

    def flush(self):
        pass

    def clear_buffer(self):
        self.frames.clear()


def test_a_programs_own_output_is_followed_also_when_it_is_replaced():
    async def run():
        session, echo_filter = AgentSession(**NO_MODELS), EchoFilter()
        session.input.audio, session.output.audio = Tone(label="tone"), (first := Sink())
        await session.start(Agent(instructions=""))
        echo_filter.attach(session)
        echo_filter.attach(session)
        assert isinstance(session.input.audio.source, Tone)
        call, speech = echo_filter._call, frame_of(np.tile(sentences(1, 1)[0], 20))

        await first.capture_frame(speech)
        assert first.frames == [speech] and 40 < call.unplayed_s <= 50
        first.pause()
        assert call.unplayed_s == 0
        first.resume()
        assert 40 < call.unplayed_s <= 50
        first.clear_buffer()
        assert first.frames == [] and call.unplayed_s == 0

        session.output.audio = second = Sink()
        echo_filter.enabled = False
        heard = await anext(session.input.audio)
        assert heard.sample_rate == VOICE_RATE and np.all(floats(heard.data) == 0.25)
        await first.capture_frame(speech)
        assert call.unplayed_s == 0
        await second.capture_frame(speech)
        assert call.unplayed_s > 40

        with pytest.raises(EchoCfbError, match="one for each"):
            echo_filter.attach(AgentSession(**NO_MODELS))
        await session.aclose()

    asyncio.run(run())


def test_a_bad_setting_is_refused_at_once():
    with pytest.raises(EchoCfbError, match="strength"):
        EchoFilter(strength=2)
