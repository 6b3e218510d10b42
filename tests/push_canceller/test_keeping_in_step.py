"""The queue skips ahead when it has fallen behind the echo, and only then."""

import os
import subprocess
import sys

import numpy as np
import pytest

from echocfb import PushCanceller
from echocfb.study.evaluation.field_cases.loopbacks import (
    CASES,
    LOOPBACK_RATE,
    ONE_OF_EACH_KIND,
    RATE,
    make_loopback,
)
from echocfb.study.evaluation.levels import ratio_db, voice_loss_db

pytestmark = pytest.mark.slow
FIRST, SECOND = [(0, 4), (8, 12)], [(4, 8), (12, 16)]


def pushed(call, **options):
    canceller = PushCanceller(RATE, reference_rate=LOOPBACK_RATE, **options)
    return canceller, *call.through(canceller)


@pytest.mark.parametrize("name", CASES)
def test_a_loopback_gets_back_in_step_and_the_status_is_true_meanwhile(name):
    case = CASES[name]
    call = case.make(seed=1)
    canceller, output, stats = pushed(call)
    assert case.worst_removed_db(call, output) > 25
    assert min(call.removed_db(output, case.event_s + 2, every_s=2)) > 25
    assert canceller.queued_ms < 40 and stats[-1].status == "cancelling"
    for half, removed_db in enumerate(call.removed_db(output, 0, every_s=0.5)):
        is_loud = call.mic[half * RATE // 2 :][: RATE // 2].std() > call.mic.std() / 3
        says_cancelling = all(each.status == "cancelling" for each in stats[5 * half :][:5])
        assert not (is_loud and says_cancelling and removed_db < 6)


@pytest.mark.parametrize("drift_ppm", [-300, 300])
@pytest.mark.parametrize("push_frames", [1, 1024])
def test_the_filters_do_not_notice_the_corrections_for_drift(drift_ppm, push_frames):
    call = make_loopback(seconds=70, drift_ppm=drift_ppm, push_frames=push_frames, delay_ms=45)
    _, output, stats = pushed(call, suppress=False)
    assert np.abs(np.diff([each.delay_ms for each in stats[200:]])).max() == pytest.approx(8, abs=0.2)
    assert min(call.removed_db(output, 20, every_s=2)) > 20


def test_a_loopback_gets_back_in_step_when_a_reflection_is_heard_first():
    call = make_loopback(30, seconds=20, opens_early_s=0.6)
    assert min(call.removed_db(pushed(call)[1], 4, every_s=2)) > 25


@pytest.mark.parametrize("seed", range(5))
def test_playback_from_before_the_microphone_opened_does_not_count_as_unheard(seed):
    call = make_loopback(seed, seconds=7, opens_early_s=0.2, echo_dbfs=-20)
    assert min(call.removed_db(pushed(call)[1], 3, every_s=2)) > 25


def test_a_loopback_may_open_earlier_than_one_search_reaches():
    call = make_loopback(seconds=8, opens_early_s=5)
    assert min(call.removed_db(pushed(call)[1], 4, every_s=2)) > 25


def test_speech_that_is_far_ahead_catches_up_when_the_microphone_loses_some():
    call = make_loopback(seconds=14, ahead_s=60, mic_loses=(4, 0.6))
    assert min(call.removed_db(pushed(call)[1], 8, every_s=2)) > 25


def test_the_per_sample_filters_get_back_in_step():
    call = make_loopback(seconds=12, opens_early_s=0.6)
    canceller, output, _ = pushed(call, components="nlms", tail_ms=64)
    assert canceller.queued_ms < 40 and min(call.removed_db(output, 6, every_s=6)) > 15


@pytest.mark.parametrize("ahead_s", [0.4, 10])
@pytest.mark.parametrize("echo_dbfs", [-26, -np.inf])
def test_speech_that_is_pushed_ahead_waits_its_turn(ahead_s, echo_dbfs):
    call = make_loopback(seconds=8, ahead_s=ahead_s, echo_dbfs=echo_dbfs, near_talk=[(1, 6)])
    waiting_ms = 1000 * (call.pushed_frames[-1] / LOOPBACK_RATE - len(call.mic) / RATE)
    assert pushed(call)[0].queued_ms == pytest.approx(waiting_ms)


@pytest.mark.parametrize("timing", [{"opens_early_s": 0.5}, {"ahead_s": 0.4}, {"ahead_s": 60}], ids=str)
@pytest.mark.parametrize(("copy_ms", "near_talk"), [(10, FIRST), (100, SECOND), (800, FIRST)])
@pytest.mark.parametrize("echo_dbfs", [-26, -np.inf])
def test_a_copy_of_the_local_voice_in_the_queue_is_not_made_an_echo(timing, copy_ms, near_talk, echo_dbfs):
    far_talk = SECOND if near_talk is FIRST else FIRST
    turns = {"near_talk": near_talk, "far_talk": far_talk}
    call = make_loopback(seconds=16, copy_ms=copy_ms, echo_dbfs=echo_dbfs, **turns, **timing)
    output = pushed(call)[1]
    for start_s, stop_s in near_talk:
        turn = slice(start_s * RATE, (stop_s - 1) * RATE)
        assert voice_loss_db(call.near[turn], output[turn], RATE) < 3
    turn = slice((far_talk[1][0] + 1) * RATE, (far_talk[1][1] - 1) * RATE)
    assert echo_dbfs < -26 or ratio_db(call.mic[turn], output[turn]) > 20


@pytest.mark.parametrize("ahead_s", [0.4, 60])
@pytest.mark.parametrize(
    ("seed", "copy_ms", "echo_dbfs"), [(0, 100, -np.inf), (3, 10, -np.inf), (6, 100, -26)]
)
def test_nor_is_a_copy_under_unbroken_double_talk(ahead_s, seed, copy_ms, echo_dbfs):
    scene = {"near_talk": [(0, 12)], "echo_dbfs": echo_dbfs}
    call = make_loopback(seed, seconds=10, copy_ms=copy_ms, ahead_s=ahead_s, **scene)
    assert voice_loss_db(call.near[4 * RATE :], pushed(call)[1][4 * RATE :], RATE) < 3


@pytest.mark.parametrize("near_dbfs", [-26, -11])
def test_double_talk_leaves_the_status_alone(near_dbfs):
    call = make_loopback(seconds=14, near_talk=[(4, 14)], near_dbfs=near_dbfs)
    assert {each.status for each in pushed(call)[2][30:]} <= {"cancelling", "clipping"}


def test_the_status_is_not_cancelling_while_an_echo_passes_that_no_skip_can_reach():
    call = make_loopback(seconds=12, delay_step=(4, -600))
    _, output, stats = pushed(call)
    assert stats[39].status == "cancelling" and min(call.removed_db(output, 6, every_s=3)) < 10
    assert "cancelling" not in {each.status for each in stats[45:]}


@pytest.mark.skipif(os.name != "posix", reason="it hands a descriptor down")
@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_the_stream_command_gives_the_same_samples(name):
    call, (reader, writer) = CASES[name].make(), os.pipe()
    flags = f"stream --rate {RATE} --format f32 --reference {reader} --reference-rate {LOOPBACK_RATE}"
    canceller, answers = PushCanceller(RATE, reference_rate=LOOPBACK_RATE), []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "pass_fds": [reader]}
    command = [sys.executable, "-m", "echocfb", *flags.split()]
    with subprocess.Popen(command, **pipes) as child, open(writer, "wb") as reference:
        os.close(reader)
        for mic, played in call.calls():
            for pipe, audio in ((reference, played), (child.stdin, mic)):
                pipe.write(audio.tobytes())
                pipe.flush()
            answers.append(np.frombuffer(child.stdout.read(mic.nbytes), np.float32))
            canceller.push_reference(played)
            assert np.array_equal(answers[-1], canceller.process(mic))
    output = np.roll(np.concatenate(answers), -canceller.latency_samples)
    assert CASES[name].worst_removed_db(call, output) > 25
