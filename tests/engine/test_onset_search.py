"""A step in the delay just before 7 s, which a pause of the reference or `expect_delay_change` warns of."""

import numpy as np
import pytest

from echocfb import EchoCanceller
from echocfb.study.evaluation.scenes import make_scene


def resumed(scene, warned):
    canceller = EchoCanceller(scene.sample_rate, suppress=False)
    before, after = scene.span(0, 7), scene.span(7)
    start = canceller.process(scene.mic[before], scene.reference[before])
    if warned:
        canceller.expect_delay_change()
    rest = canceller.process(scene.mic[after], scene.reference[after])
    return np.concatenate([start, rest])[canceller.latency_samples :]


@pytest.mark.parametrize("pause_s, warned", [(1.0, False), (0.4, True)])
@pytest.mark.parametrize("sample_rate, step_ms", [(16000, 37.3), (16000, -41.7), (16000, 105), (48000, 60)])
def test_the_first_word_after_a_step_is_cancelled(sample_rate, step_ms, pause_s, warned):
    turns = [(0, 7 - pause_s), (7, 8)]
    scene = make_scene(sample_rate=sample_rate, seconds=8, far_talk=turns, delay_step=(6.9, step_ms))
    assert scene.erle_db(resumed(scene, warned), 7, 7.5) > 20


def test_a_needless_warning_costs_nothing_in_double_talk():
    scene = make_scene(seconds=10, far_talk=[(0, 6.6), (7, 10)], near_talk=[(6.5, 8)])
    warned_db, unwarned_db = (scene.erle_db(resumed(scene, warned), 8.6, 9.9) for warned in (True, False))
    assert warned_db > unwarned_db - 1


def test_a_second_step_soon_after_a_warning_is_followed_at_once():
    turns = {"seconds": 8, "far_talk": [(0, 6.6), (7, 8)]}
    scene = make_scene(**turns, delay_step=(7.3, -5.2))
    assert scene.erle_db(resumed(scene, warned=True), 7.36, 7.5) > 15
