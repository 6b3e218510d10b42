"""The states that a call takes the controller through."""

from itertools import groupby

import numpy as np
import pytest
from streaming import cancelled

from echocfb import EchoCanceller
from echocfb.engine.control import states
from echocfb.engine.control.extensions import _next_stage
from echocfb.engine.control.states import CROSSTALK, FAR_END_ONLY, PLAYED_CROSSTALK, SUSPECTED_CROSSTALK
from echocfb.engine.models.extension import IDLE, IN_USE
from echocfb.study.evaluation.field_cases import faults
from echocfb.study.evaluation.field_cases.closed_loop import run_loop
from echocfb.study.evaluation.scenes import ALWAYS, make_scene

RATE = 16000


def passed_through(field, *scenes):
    canceller, seen = EchoCanceller(RATE, suppress=False), []
    for scene in scenes:
        for mic, reference in zip(scene.mic.reshape(-1, 160), scene.reference.reshape(-1, 160), strict=True):
            canceller.process(mic, reference)
            seen.append(getattr(canceller._engines[0].controller, field))
    return [state for state, _ in groupby(seen)]


def test_an_ordinary_call_locks_on_once_and_suspects_nothing():
    scene = make_scene(seconds=8, near_talk=[(4, 8)])
    assert passed_through("echo", scene) == [states.SEARCHING, states.TRACKING]
    assert passed_through("reference", scene) == [FAR_END_ONLY]


def test_crosstalk_is_suspected_proven_and_withdrawn_when_it_ends():
    talking = make_scene(seconds=6, far_talk=(), near_talk=ALWAYS)
    seen = passed_through("reference", faults.leaked(0.5, 10)(talking), talking, make_scene(seconds=3))
    assert seen == [FAR_END_ONLY, SUSPECTED_CROSSTALK, CROSSTALK, SUSPECTED_CROSSTALK, FAR_END_ONLY]


@pytest.mark.parametrize(
    "echo_dbfs, expected", [(-26, {SUSPECTED_CROSSTALK, PLAYED_CROSSTALK}), (-np.inf, {CROSSTALK})]
)
def test_a_returned_voice_is_gated_only_if_nobody_hears_it(echo_dbfs, expected):
    canceller = EchoCanceller(RATE)
    run_loop(canceller, make_scene(seconds=6, far_talk=(), near_talk=ALWAYS, echo_dbfs=echo_dbfs), 100)
    assert canceller._engines[0].controller.reference in expected


def test_a_reference_that_is_far_too_late_is_never_gated():
    assert CROSSTALK not in passed_through("reference", make_scene(seconds=8, delay_ms=-100))


def test_with_the_delay_given_an_arrival_that_moves_within_the_tail_is_learned_again():
    scene = make_scene(seconds=8, delay_ms=180, delay_step=(4, -160))
    assert scene.erle_db(cancelled(scene, delay_ms=20, suppress=False), 6) > 15


@pytest.mark.parametrize("heard_share, stage", [(1.0, IN_USE), (0.0, IDLE)])
def test_an_extension_that_only_cancels_another_model_is_dropped(heard_share, stage):
    """It removes nearly all of its target either way, but only a real echo is in the microphone too."""
    slot = EchoCanceller(RATE)._engines[0].extensions.slots[0]
    slot.stage, slot.target_energy, slot.error_energy, slot.mic_energy = IN_USE, 0.5, 0.005, 1.0
    slot.excess_energy = 0.5 * (1 - 2 * heard_share)
    assert _next_stage(slot) == stage
