import numpy as np
import pytest

from echocfb.combination import Combination
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

RATE = 8000


def scene_of(seed, **options):
    return make_scene(seed, sample_rate=RATE, delay_ms=3, **options)


def cancel(scene, mic_gain=1.0, reference_gain=1.0, guard=True):
    pair = Combination(None, taps=2048, components="nlms", sample_rate=RATE, guard=guard)
    return pair.run(scene.mic * mic_gain, scene.reference * reference_gain).error / mic_gain


def removed_db(scene, output, start_s, end_s):
    """The echo over everything in the output that is not the local voice or noise."""
    span = scene.span(start_s, end_s)
    return ratio_db(scene.echo[span], (output - scene.near - scene.noise)[span])


@pytest.mark.parametrize("seed", range(3))
def test_double_talk_damages_neither_the_filters_nor_the_voice(seed):
    scene = scene_of(seed, seconds=13, near_talk=[(8, 12)])
    output = cancel(scene)
    assert removed_db(scene, output, 8, 12) > 12
    assert removed_db(scene, output, 12, 13) > 15
    assert scene.voice_loss_db(output, 8, 12) < 0.5
    assert removed_db(scene, cancel(scene, guard=False), 8, 12) < removed_db(scene, output, 8, 12) - 10


@pytest.mark.parametrize(("mic_gain", "reference_gain"), [(1 / 32, 1), (1, 1 / 32), (8, 1 / 4)])
def test_the_guard_assumes_no_level(mic_gain, reference_gain):
    scene = scene_of(0, seconds=12, near_talk=[(8, 12)])
    assert removed_db(scene, cancel(scene, mic_gain, reference_gain), 8, 12) > 12


@pytest.mark.parametrize("seed", range(3))
def test_a_new_room_is_not_taken_for_double_talk(seed):
    scene = scene_of(seed, seconds=12, room_change_s=6)
    assert removed_db(scene, cancel(scene), 9, 12) > 15


@pytest.mark.parametrize("seed", range(3))
def test_a_voice_over_dither_leaves_the_filters_alone(seed):
    scene = scene_of(
        seed, seconds=13, far_talk=[(1, 7), (11, 13)], near_talk=[(0, 1), (8, 11)], dither_dbfs=-90
    )
    output = cancel(scene)
    assert removed_db(scene, output, 11, 13) > 12
    assert max(-scene.erle_db(output, second, second + 1) for second in range(13)) < 1


def test_a_voice_with_no_echo_is_never_made_louder():
    scene = scene_of(0, seconds=8, near_talk=[(0, 8)], echo_dbfs=-np.inf)
    output = cancel(scene)
    assert max(-scene.erle_db(output, second, second + 1) for second in range(8)) < 1
