"""The filter in a real pipecat pipeline: 24 kHz speech out, 16 kHz in, and interruptions."""

import asyncio
import os

import numpy as np
import pytest
import soxr
from call import check, floats, pcm

from echocfb import EchoCanceller
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene
from tools.servers.pulse_room import missing_software
from tools.timing.stalls import repeat_if_stalled

if not os.environ.get("CI"):
    pytest.importorskip("pipecat")

import pipecat_call
from pipecat.frames.frames import FilterEnableFrame, OutputAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams

from echocfb.integrations.pipecat import EchoFilter
from echocfb.integrations.pipecat_hooks import last_output

RATE, SEED = pipecat_call.RATE, 3


@pytest.mark.real_time
def test_on_the_local_transport_the_bot_hears_its_user_and_not_itself():
    if not os.environ.get("CI"):
        pytest.importorskip("pyaudio")
        if missing := missing_software():
            pytest.skip(f"not installed: {', '.join(missing)}")
    EchoCanceller(RATE)  # fills the kernel cache
    repeat_if_stalled(lambda: check(pipecat_call.local_take(SEED)))


@pytest.mark.parametrize("seed, client_drops", [(1, True), (9, True), (1, False), (2, False)])
def test_on_the_websocket_transport_the_bot_hears_its_user_and_not_itself(seed, client_drops):
    check(pipecat_call.websocket_take(seed, client_drops))


def test_audio_that_is_sent_ahead_or_turned_down_is_followed():
    """Releases that lack these parameters ignore them."""
    check(pipecat_call.websocket_take(1, audio_out_skip_pacing=True, audio_out_volume=0.7))


def test_the_tap_finds_an_output_further_up_or_in_a_nested_pipeline():
    output, tap = BaseOutputTransport(TransportParams()), EchoFilter().reference_tap()
    Pipeline([FrameProcessor(), Pipeline([FrameProcessor(), output]), FrameProcessor(), tap])
    assert last_output(tap.previous) is output
    assert last_output(output.previous) is None


def test_the_filter_follows_the_outputs_format_and_can_be_switched_off():
    scene = make_scene(2, seconds=5)
    stereo = pcm(np.repeat(soxr.resample(scene.reference, RATE, 48000), 2))

    async def run():
        echo_filter = EchoFilter()
        await echo_filter.start(RATE)
        echo_filter.reference_tap().on_audio(OutputAudioRawFrame(stereo, 48000, 2))
        await echo_filter.process_frame(FilterEnableFrame(False))
        assert await echo_filter.filter(pcm(scene.mic[:64000])) == pcm(scene.mic[:64000])
        await echo_filter.process_frame(FilterEnableFrame(True))
        clean = floats(await echo_filter.filter(pcm(scene.mic[64000:])))
        await echo_filter.stop()
        await echo_filter.stop()
        return clean

    assert ratio_db(scene.mic[64000:], asyncio.run(run())) > 30
