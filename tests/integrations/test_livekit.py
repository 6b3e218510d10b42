"""The filter in a real `AgentSession`."""

import asyncio
import os

import numpy as np
import pytest
from call import VOICE_RATE, check, floats, sentences

from echocfb import EchoCfbError
from echocfb.study.evaluation.scenes import make_scene
from tools.timing.stalls import repeat_if_stalled

if not os.environ.get("CI"):
    pytest.importorskip("livekit.agents")

from livekit.agents import Agent, AgentSession, vad
from livekit.agents.voice import io
from livekit_call import NO_MODELS, frame_of, room_take
from livekit_line import livekit_interruptions

from echocfb.integrations.livekit import EchoFilter


@pytest.mark.real_time
def test_the_agent_hears_its_caller_and_not_itself_from_its_greeting_on():
    EchoFilter()  # loads the kernels
    repeat_if_stalled(lambda: check(room_take(1)))


@pytest.mark.parametrize("seed", [1, 2])
def test_the_detector_lets_the_caller_interrupt_and_not_the_echo(seed):
    interruptions = livekit_interruptions(seed)
    assert interruptions.false_count == 0 and interruptions.barge_in_s < 0.4
    assert interruptions.were_cut_short == [False, False, False, True]


def test_without_the_filter_the_echo_of_these_calls_interrupts():
    assert livekit_interruptions(1, "silero alone").were_cut_short[0]


def test_the_detectors_events_carry_the_turns_audio_for_a_recogniser():
    scene = make_scene(1, sample_rate=VOICE_RATE, seconds=5, far_talk=(), near_talk=[(1.5, 3)])

    async def run():
        session, echo_filter = AgentSession(**NO_MODELS), EchoFilter()
        echo_filter.attach(session)
        stream = echo_filter.vad(min_silence_duration=0.6).stream()
        for block in np.split(scene.mic, 100):
            stream.push_frame(echo_filter._clean(frame_of(block)))
        stream.end_input()
        return [event async for event in stream if event.type != vad.VADEventType.INFERENCE_DONE]

    start, end = asyncio.run(run())
    assert (start.type, end.type) == (vad.VADEventType.START_OF_SPEECH, vad.VADEventType.END_OF_SPEECH)
    assert 1.5 < start.timestamp < 2 and 3.3 < end.timestamp < 4 and 1 < end.speech_duration < 1.8
    assert np.sum(floats(end.frames[0].data) ** 2) > 0.8 * np.sum(scene.near**2)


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
    with pytest.raises(EchoCfbError, match="activation_threshold"):
        EchoFilter().vad(activation_threshold=1)
