import numpy as np
import pytest
from streaming import cancelled

from echocfb import EchoCanceller
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene


@pytest.mark.parametrize("sample_rate", [8000, 16000, 48000])
def test_steady_noise_goes_and_the_voice_stays_with_no_playback(sample_rate):
    scene = make_scene(sample_rate=sample_rate, seconds=7, far_talk=(), near_talk=[(4, 7)], noise_dbfs=-42)
    output = cancelled(scene, denoise=True)
    assert scene.erle_db(output, 1, 4) > 25 and scene.voice_loss_db(output, 4) < 2
    assert scene.erle_db(cancelled(scene), 1, 4) < 1


def test_noise_goes_with_the_echo_and_stays_away_in_the_pauses():
    scene = make_scene(seconds=11, far_talk=[(0, 6)], near_talk=[(9, 11)], noise_dbfs=-45)
    output = cancelled(scene, denoise=True)
    assert scene.erle_db(output, 3, 6) > 45 and scene.erle_db(output, 7, 9) > 25
    assert scene.voice_loss_db(output, 9) < 2


def test_knocks_go():
    scene = make_scene(seconds=8, far_talk=(), near_talk=[(0, 2)], noise_dbfs=-60)
    rng = np.random.default_rng(0)
    for start_s in (3.5, 4.6, 5.3, 6.8):
        scene.mic[scene.span(start_s)][:1600] += rng.normal(0, 0.1, 1600) * np.exp(-np.arange(1600) / 250)
    assert scene.erle_db(cancelled(scene, denoise=True), 3) > 15


def test_it_adds_no_latency():
    assert EchoCanceller(16000, denoise=True).latency_samples == EchoCanceller(16000).latency_samples


def test_a_voice_that_is_its_own_reference_is_still_kept():
    scene = make_scene(seconds=6, far_talk=(), near_talk=[(0, 6)])
    output = EchoCanceller(16000, denoise=True).process(scene.mic, scene.mic)
    assert ratio_db(scene.mic[16000:], output[16000:]) < 3
