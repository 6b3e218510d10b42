"""A bot that speaks with no reference says why, once. `check` holds the healthy calls to no warning."""

import asyncio
import os

import pytest
from call import ECHO_FLOOR_DB, VOICE_LOSS_DB, VOICE_RATE, pcm, sentences
from virtual_clock import run_on_virtual_clock

if not os.environ.get("CI"):
    pytest.importorskip("pipecat")
    pytest.importorskip("fastapi")

from pipecat.frames.frames import TTSAudioRawFrame
from pipecat.processors.frame_processor import FrameProcessor
from pipecat_call import collecting_warnings, running, websocket_take
from twilio_call import DEFAULT_RATES, Telephone, twilio_transport

from echocfb.integrations.pipecat import EchoFilter


class Synthesiser(FrameProcessor):
    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        await self.push_frame(frame, direction)


def warnings_of(order, *, has_filter=True, speaks=True, has_hung_up=False):
    """Of a telephone call through a pipeline of these parts."""

    async def call():
        telephone, echo_filter, tts = Telephone(1), EchoFilter(), Synthesiser()
        transport = await twilio_transport(telephone, echo_filter if has_filter else None)
        parts = {"input": transport.input(), "output": transport.output(), "tts": tts}
        parts["tap"] = echo_filter.reference_tap()
        async with running([parts[name] for name in order.split()], DEFAULT_RATES):
            async with telephone.connected():
                await asyncio.sleep(0.5)
                if not has_hung_up:
                    await speak(tts)
            if has_hung_up:
                await asyncio.sleep(0.5)
                await speak(tts)

    async def speak(tts):
        for sentence in sentences(1, 2):
            if speaks:
                await tts.push_frame(TTSAudioRawFrame(pcm(sentence), VOICE_RATE, 1))
            await asyncio.sleep(3)

    with collecting_warnings([]) as warnings:
        run_on_virtual_clock(call())
    return warnings


def test_a_tap_that_was_left_out_is_named():
    (warning,) = warnings_of("input tts output")
    assert "the tap is in no pipeline" in warning


def test_a_tap_that_the_speech_does_not_reach_is_named():
    (warning,) = warnings_of("input tap tts output")
    assert "no reference reaches the tap" in warning and "after `transport.output()`" in warning


def test_a_filter_that_no_transport_has_is_named():
    (warning,) = warnings_of("input tts output tap", has_filter=False)
    assert "audio_in_filter" in warning


@pytest.mark.parametrize(
    "order, circumstances",
    [
        ("input tts tap output", {}),
        ("input tts output tap", {"speaks": False}),
        ("input tts output tap", {"has_hung_up": True}),
    ],
)
def test_there_is_no_warning_where_no_reference_is_missed(order, circumstances):
    assert warnings_of(order, **circumstances) == []


def write_past_any_wrapper(output):
    """As 1.19 did to `write_audio_frame`: the method is still there, and the audio goes another way."""

    class FutureOutput(type(output)):
        def __setattr__(self, name, value):
            if not name.startswith("write"):
                super().__setattr__(name, value)

    output.__class__ = FutureOutput


def test_a_release_that_writes_some_other_way_is_named_and_its_frames_are_used_instead():
    take = websocket_take(1, change_output=write_past_any_wrapper)
    (warning,) = take.warnings
    assert "on pipecat 1." in warning and "no reference comes through `FutureOutput.write_" in warning
    erle_db, loss_db = take.scores()
    assert erle_db["last"] > ECHO_FLOOR_DB and loss_db < VOICE_LOSS_DB
