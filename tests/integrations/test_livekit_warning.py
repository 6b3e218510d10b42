"""An agent that speaks with no reference says why, once. `check` holds the room's call to no warning."""

import asyncio
import os

import numpy as np
import pytest
from call import ECHO_FLOOR_DB, SENTENCE_S, VOICE_RATE, Room, floats, sentences
from virtual_clock import run_on_virtual_clock

from echocfb.study.evaluation.levels import ratio_db

if not os.environ.get("CI"):
    pytest.importorskip("livekit.agents")

from livekit import rtc
from livekit.agents import Agent, AgentSession
from livekit_call import NETWORK_S, NO_MODELS, collecting_warnings, synthesised
from livekit_line import Loudspeaker, Microphone

from echocfb.integrations.livekit import EchoFilter


class IdleSource(Loudspeaker):
    """Has an `AudioSource`, and plays without it."""

    def __init__(self):
        super().__init__()
        self._source = rtc.AudioSource(VOICE_RATE, 1)


class Unwatchable(Loudspeaker):
    """Its audio goes past whatever wraps `capture_frame`."""

    def __setattr__(self, name, value):
        if name != "capture_frame":
            super().__setattr__(name, value)


class RecordingMicrophone(Microphone):
    recent = np.zeros(0)

    async def __anext__(self):
        frame = await super().__anext__()
        self.recent = np.append(self.recent, floats(frame.data))
        return frame


def speak_through(make_output, *, has_audio=True):
    """The warnings of three sentences, and the ERLE of the last."""

    async def call():
        session, states, heard = AgentSession(**NO_MODELS, aec_warmup_duration=None), [], []
        session.output.audio = output = make_output()
        session.input.audio = mic = RecordingMicrophone(Room(1, VOICE_RATE, NETWORK_S), output)
        session.output.set_audio_enabled(has_audio)
        session.on("agent_state_changed", lambda event: states.append(event.new_state))
        EchoFilter().attach(session)
        await session.start(Agent(instructions=""))
        session._activity.push_audio = lambda frame: heard.append(floats(frame.data))
        for sentence in sentences(1, 3):
            mic.recent = np.zeros(0)
            heard.clear()
            session.say("Hello.", audio=synthesised(sentence))
            await asyncio.sleep(SENTENCE_S + 1)
        await session.aclose()
        assert states.count("speaking") == 3
        return ratio_db(mic.recent, np.concatenate(heard))

    with collecting_warnings([]) as warnings:
        return warnings, run_on_virtual_clock(call())


def test_a_healthy_call_has_no_warning():
    warnings, erle_db = speak_through(Loudspeaker)
    assert warnings == [] and erle_db > ECHO_FLOOR_DB


def test_an_agent_that_only_writes_has_no_warning():
    assert speak_through(Loudspeaker, has_audio=False)[0] == []


def test_a_source_that_gets_no_audio_is_named_and_the_output_is_watched_instead():
    (warning,), erle_db = speak_through(IdleSource)
    assert "on LiveKit Agents 1." in warning and "`AudioSource.capture_frame`" in warning
    assert erle_db > ECHO_FLOOR_DB


def test_an_output_that_cannot_be_watched_is_named():
    (warning,), _ = speak_through(Unwatchable)
    assert "no echo is removed" in warning and "`Unwatchable.capture_frame`" in warning


def test_a_method_that_has_gone_is_named_and_the_call_goes_on(monkeypatch):
    monkeypatch.delattr(rtc.AudioSource, "clear_queue")
    (warning,), erle_db = speak_through(IdleSource)
    assert "no `clear_queue`" in warning and erle_db > ECHO_FLOOR_DB
