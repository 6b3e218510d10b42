"""Telephone calls through pipecat's Twilio serializer and FastAPI transport, on the virtual clock."""

import asyncio
import os
import runpy
from pathlib import Path

import pytest
import soundfile
from call import VOICE_RATE, barge_in, check, sentences
from virtual_clock import run_on_virtual_clock

if not os.environ.get("CI"):
    pytest.importorskip("pipecat")
    pytest.importorskip("fastapi")

from twilio_call import DEFAULT_RATES, LINE_RATE, NARROW_RATES, Telephone, twilio_interruptions, twilio_take

EXAMPLE = Path(__file__).parents[2] / "examples" / "twilio_agent.py"
both_rates = pytest.mark.parametrize("rates", [NARROW_RATES, DEFAULT_RATES], ids=["8 kHz", "default rates"])


@both_rates
@pytest.mark.parametrize("has_mixer", [False, True])
@pytest.mark.parametrize("seed", [6, 11])
def test_each_of_eight_interrupted_sentences_loses_its_echo(seed, has_mixer, rates):
    check(twilio_take(seed, rates, has_mixer))


@both_rates
def test_the_detector_is_set_off_by_the_caller_and_not_by_the_echo(rates):
    interruptions = twilio_interruptions(1, rates=rates)
    assert interruptions.false_count == 0 and interruptions.barge_in_s < 0.7


def test_without_the_filter_the_echo_of_these_calls_interrupts():
    assert twilio_interruptions(1, "silero alone").false_count > 0


def test_the_example_stops_for_its_caller_and_then_speaks_again(tmp_path, monkeypatch):
    if not os.environ.get("CI"):
        pytest.importorskip("uvicorn")
    soundfile.write(tmp_path / "speech.wav", sentences(1, 1, 8)[0], VOICE_RATE)
    monkeypatch.setattr("sys.argv", [EXAMPLE.name, str(tmp_path / "speech.wav")])
    app = runpy.run_path(str(EXAMPLE))["app"]

    async def call():
        telephone = Telephone(1)
        async with telephone.connected():
            answering = asyncio.create_task(app(telephone.scope, telephone.receive, telephone.send))
            await asyncio.sleep(5)
            telephone.room.talk(barge_in(1, LINE_RATE))
            await asyncio.sleep(5)
        await answering
        return telephone

    telephone = run_on_virtual_clock(call())
    assert telephone.cleared_at_s and all(5 < time_s < 7 for time_s in telephone.cleared_at_s)
    assert max(tick.std() for tick in telephone.played[-50:]) > 0.01
