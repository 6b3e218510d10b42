"""The filter in a real pipecat pipeline: 24 kHz speech out, 16 kHz in, and an interruption.

The transport is a simulated sound card that runs on its own sample count, so a busy machine changes nothing.
"""

import asyncio
import os

import numpy as np
import pytest
import soxr

from echocfb import EchoCanceller
from echocfb.evaluation.levels import level_dbfs, ratio_db, voice_loss_db
from echocfb.evaluation.rooms import simulated_room
from echocfb.evaluation.scenes import make_scene

if not os.environ.get("CI"):
    pytest.importorskip("pipecat")

from pipecat.frames.frames import (
    FilterEnableFrame,
    InputAudioRawFrame,
    InterruptionFrame,
    OutputAudioRawFrame,
    TTSAudioRawFrame,
)
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from echocfb.integrations.pipecat import EchoFilter

IN_RATE, OUT_RATE = 16000, 24000
IN_TICK, OUT_TICK = 320, 480  # 20 ms
BUFFER_FRAMES = 10 * OUT_TICK
SETTLING_TURNS = 40  # of the event loop: enough for a frame to cross the pipeline


def pcm(samples):
    return np.round(samples * 32768).astype("<i2").tobytes()


def floats(data):
    return np.frombuffer(data, "<i2") / 32768


class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Loudspeaker(BaseOutputTransport):
    """Writes block while its buffer is full, and an interruption empties the buffer."""

    def __init__(self, params):
        super().__init__(params)
        self.buffer = np.zeros(0)

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def process_frame(self, frame, direction):
        if isinstance(frame, InterruptionFrame):
            self.buffer = np.zeros(0)
        await super().process_frame(frame, direction)

    async def write_audio_frame(self, frame):
        while len(self.buffer) >= BUFFER_FRAMES:
            await asyncio.sleep(0)
        self.buffer = np.concatenate([self.buffer, floats(frame.audio)])
        return True

    def play(self):
        block, self.buffer = self.buffer[:OUT_TICK], self.buffer[OUT_TICK:]
        return np.pad(block, (0, OUT_TICK - len(block)))


class Listener(FrameProcessor):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.audio = kind, b""

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, self.kind):
            self.audio += frame.audio
        await self.push_frame(frame, direction)


async def call(script, near):
    """Queues `script`'s frames at their ticks. Returns the microphone, what the bot heard and said."""
    echo_filter = EchoFilter()
    params = TransportParams(audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=echo_filter)
    microphone, loudspeaker = Microphone(params), Loudspeaker(params)
    bot, after_tap = Listener(InputAudioRawFrame), Listener(OutputAudioRawFrame)
    worker = PipelineWorker(
        Pipeline([microphone, bot, loudspeaker, echo_filter.reference_tap(), after_tap]),
        params=PipelineParams(audio_in_sample_rate=IN_RATE, audio_out_sample_rate=OUT_RATE),
        enable_rtvi=False,
    )
    started = asyncio.Event()
    worker.add_event_handler("on_pipeline_started", lambda *_: started.set())
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    await started.wait()

    room = np.pad(simulated_room(np.random.default_rng(0), IN_RATE), (IN_RATE // 20, 0))
    air = np.pad(near.astype(float), (0, 2 * len(room)))
    resampler, sounded = soxr.ResampleStream(OUT_RATE, IN_RATE, 1, "float64"), IN_RATE // 10
    for tick in range(len(near) // IN_TICK):
        if tick in script:
            await worker.queue_frame(script[tick])
        for _ in range(SETTLING_TURNS):
            await asyncio.sleep(0)
        if len(sound := resampler.resample_chunk(loudspeaker.play())):
            air[sounded:][: len(sound) + len(room) - 1] += np.convolve(sound, room)
            sounded += len(sound)
        block = pcm(air[tick * IN_TICK :][:IN_TICK])
        await microphone.push_audio_frame(InputAudioRawFrame(block, IN_RATE, 1))
        while len(bot.audio) < 2 * (tick + 1) * IN_TICK:
            await asyncio.sleep(0)
    assert echo_filter.stats.delay_ms == pytest.approx(150, abs=45)
    await worker.cancel()
    await running
    assert echo_filter.stats is None
    return air[: len(near)], floats(bot.audio), floats(after_tap.audio)


def test_the_bot_hears_its_user_and_not_itself_across_an_interruption():
    speech = make_scene(1, sample_rate=OUT_RATE, seconds=16).reference
    user = make_scene(1, seconds=14, far_talk=(), near_talk=[(6, 8)])
    first, second = (TTSAudioRawFrame(pcm(part), OUT_RATE, 1) for part in np.split(speech, [11 * OUT_RATE]))
    script = {0: first, 325: InterruptionFrame(), 425: second}
    mic, heard, passed = asyncio.run(asyncio.wait_for(call(script, user.mic), 300))
    heard = heard[EchoCanceller(IN_RATE).latency_samples :]

    assert len(passed) / OUT_RATE == pytest.approx(6.5 + 5, abs=0.4)  # the first sentence was cut short
    for span in (user.span(4, 6), user.span(9.5, 13)):
        assert level_dbfs(mic[span]) > -35
        assert ratio_db(mic[span], heard[span]) > 30
    assert voice_loss_db(user.near[user.span(6, 8)], heard[user.span(6, 8)], IN_RATE) < 3


def test_the_filter_follows_the_outputs_format_and_can_be_switched_off():
    scene = make_scene(2, seconds=5)
    stereo = pcm(np.repeat(soxr.resample(scene.reference, IN_RATE, 48000), 2))

    async def run():
        echo_filter = EchoFilter()
        await echo_filter.start(IN_RATE)
        echo_filter._observe(OutputAudioRawFrame(stereo, 48000, 2))
        await echo_filter.process_frame(FilterEnableFrame(False))
        assert await echo_filter.filter(pcm(scene.mic[:64000])) == pcm(scene.mic[:64000])
        await echo_filter.process_frame(FilterEnableFrame(True))
        clean = floats(await echo_filter.filter(pcm(scene.mic[64000:])))
        await echo_filter.stop()
        await echo_filter.stop()
        return clean

    assert ratio_db(scene.mic[64000:], asyncio.run(run())) > 30
