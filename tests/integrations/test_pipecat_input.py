"""What happens on a pipeline's input side: several participants, and switching the filter off."""

import asyncio
import os

import numpy as np
import pytest
from call import ECHO_FLOOR_DB, LATENCY_S, VOICE_LOSS_DB, Take, floats, pcm
from virtual_clock import run_on_virtual_clock

from echocfb import EchoCfbError
from echocfb.study.evaluation.levels import ratio_db, voice_loss_db
from echocfb.study.evaluation.scenes import make_scene

if not os.environ.get("CI"):
    pytest.importorskip("pipecat")

from pipecat.frames.frames import FilterEnableFrame, OutputAudioRawFrame, StartFrame, UserAudioRawFrame
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat_call import RATE, RecordingFilter, running_bot

from echocfb.integrations.pipecat import EchoFilter

TICK = 320
LATENCY = round(LATENCY_S * RATE)


class Input(BaseInputTransport):
    async def start(self, frame: StartFrame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Output(BaseOutputTransport):
    async def start(self, frame: StartFrame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def write_audio_frame(self, frame):
        return True


class Conference(FrameProcessor):
    """A transport that, like Daily's and LiveKit's, sends each participant's frames through one filter."""

    def __init__(self, echo_filter):
        super().__init__()
        params = TransportParams(audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo_filter)
        source, sink = Input(params), Output(params)
        self.input, self.output, self.heard = lambda: source, lambda: sink, {}

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, UserAudioRawFrame):
            self.heard.setdefault(frame.user_id, bytearray()).extend(frame.audio)
        await self.push_frame(frame, direction)


def confer(reference, mics, joins_s=None, frames_at_s=None):
    """What is heard of each microphone, in step with it."""
    joins_s, frames_at_s = joins_s or {}, frames_at_s or {}

    async def call():
        conference = Conference(echo_filter := RecordingFilter(Take(RATE, None)))
        async with running_bot(conference, echo_filter, (RATE, RATE), [conference], settles=False) as worker:
            await worker.queue_frame(OutputAudioRawFrame(pcm(reference), RATE, 1))
            for start in range(0, max(map(len, mics.values())), TICK):
                if frame := frames_at_s.get(start / RATE):
                    await worker.queue_frame(frame)
                await asyncio.sleep(TICK / RATE)
                for name, mic in mics.items():
                    if start >= joins_s.get(name, 0) * RATE:
                        block = {"audio": pcm(mic[start:][:TICK]), "sample_rate": RATE, "num_channels": 1}
                        await conference.input().push_audio_frame(UserAudioRawFrame(**block, user_id=name))
            await asyncio.sleep(0.1)
        assert echo_filter.take.warnings == []
        return conference.heard

    heard = run_on_virtual_clock(call())
    return {name: np.pad(floats(heard[name]), (joins_s.get(name, 0) * RATE, 0)) for name in mics}


@pytest.mark.parametrize("joins_s", [0, 2])
def test_each_participant_keeps_their_own_voice_and_loses_their_own_echo(joins_s):
    talker = make_scene(1, seconds=7, near_talk=[(5, 7)])
    listener = make_scene(1, seconds=7, delay_ms=210)
    assert np.array_equal(talker.reference, listener.reference)
    # The call outlasts the playback, at whose end a block may wait for one more chunk.
    played, *mics = talker.reference, *(np.pad(scene.mic, (0, RATE)) for scene in (talker, listener))
    heard = confer(played, dict(zip(("talker", "listener"), mics, strict=True)), {"listener": joins_s})
    assert len(heard["talker"]) == len(heard["listener"]) == 8 * RATE
    echo, talk = slice(3 * RATE, 5 * RATE), slice(5 * RATE, 7 * RATE - LATENCY)
    assert ratio_db(talker.mic[echo], heard["talker"][echo]) > ECHO_FLOOR_DB
    assert voice_loss_db(talker.near[talk], heard["talker"][LATENCY:][talk], RATE) < VOICE_LOSS_DB
    assert ratio_db(listener.mic[talk], heard["listener"][talk]) > ECHO_FLOOR_DB


def test_a_frame_sent_down_the_pipeline_switches_the_filter_off_and_on():
    scene = make_scene(2, seconds=6)
    switches = {2: FilterEnableFrame(False), 4: FilterEnableFrame(True)}
    heard = confer(scene.reference, {"user": scene.mic}, frames_at_s=switches)["user"]
    off, on = slice(2 * RATE + TICK, 4 * RATE), slice(4 * RATE + TICK, None)
    assert pcm(heard[off]) == pcm(scene.mic[off])
    assert ratio_db(scene.mic[on], heard[on]) > ECHO_FLOOR_DB


def test_a_detector_without_the_suppressor_is_refused():
    with pytest.raises(EchoCfbError, match="suppress=False"):
        EchoFilter(suppress=False).vad_analyzer()
