"""A file gets back some of the voice that the suppressor took, and none of the echo beside it."""

import numpy as np
import pytest

import echocfb
from echocfb.files.restorer import restoring
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

ECHO_DBFS = -32


def cancelled(scene, **options):
    return echocfb.cancel(scene.mic, scene.reference, scene.sample_rate, **options)


def unrestored(scene):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(restoring, "HINTED_PROBABILITY", np.inf)
        return cancelled(scene)


def double_talk(seed, over_echo_db, sample_rate=16000):
    levels = {"echo_dbfs": ECHO_DBFS, "near_dbfs": ECHO_DBFS + over_echo_db}
    return make_scene(
        seed, sample_rate=sample_rate, seconds=9, near_talk=((5, 9),), loudspeaker_clip=0.5, **levels
    )


def sdr_db(scene, output):
    return ratio_db(scene.near[scene.span(5)], (output - scene.near - scene.noise)[scene.span(5)])


@pytest.mark.parametrize(("sample_rate", "over_echo_db"), [(8000, 0), (16000, -15), (16000, 0), (48000, 0)])
def test_a_voice_in_double_talk_is_cleaner_and_the_echo_before_it_stays_out(sample_rate, over_echo_db):
    scene = double_talk(0, over_echo_db, sample_rate)
    before, after = unrestored(scene), cancelled(scene)
    assert sdr_db(scene, after) > sdr_db(scene, before) + 0.5
    assert scene.voice_loss_db(after, 5) < scene.voice_loss_db(before, 5)
    assert scene.erle_db(after, 1, 4.5) > scene.erle_db(before, 1, 4.5) - 0.1


def test_a_voice_far_over_the_echo_is_not_harmed():
    scene = double_talk(1, 25)
    assert sdr_db(scene, cancelled(scene)) > sdr_db(scene, unrestored(scene)) - 0.1


@pytest.mark.parametrize("seed", [0, 1])
def test_echo_alone_is_not_brought_back_even_where_the_network_is_asked(seed, monkeypatch):
    scene = make_scene(seed, seconds=8, loudspeaker_clip=0.3, room_change_s=4)
    monkeypatch.setattr(restoring, "HINTED_PROBABILITY", -1)
    assert scene.erle_db(cancelled(scene)) > scene.erle_db(unrestored(scene)) - 0.5


def test_the_stretches_leave_no_seam(monkeypatch):
    scene = double_talk(0, 0)
    usual = cancelled(scene)
    monkeypatch.setattr(restoring, "STRETCH_HOPS", 1000)
    assert ratio_db(scene.near[scene.span(6, 6.3)], (cancelled(scene) - usual)[scene.span(6, 6.3)]) > 35


def test_strength_still_trades_voice_for_echo():
    scene = double_talk(0, -15)
    losses_db = [scene.voice_loss_db(cancelled(scene, strength=strength), 5) for strength in (0, 0.5, 1)]
    assert losses_db == sorted(losses_db)
