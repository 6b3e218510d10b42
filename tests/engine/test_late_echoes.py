"""A second loudspeaker and a hall: echo that lies outside the first filters' tail."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from streaming import cancelled, few_scenes

import echocfb
from echocfb import EchoCanceller
from echocfb.canceller import view_of
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
HALL = make_scene(1, seconds=16, hall_rt60_s=1.8)


def after(scene, **options):
    canceller = EchoCanceller(RATE, **options)
    canceller.process(scene.mic, scene.reference)
    return canceller


def with_second_echo(first, second, from_s=0.0, until_s=np.inf):
    """Two scenes of one seed have the same talker."""
    mic, span = first.mic.copy(), first.span(from_s, until_s)
    mic[span] += second.echo[span]
    return replace(first, mic=mic)


@few_scenes(8)
@given(st.integers(0, 999), st.floats(160, 1200), st.floats(-14, 6))
def test_any_second_arrival_in_range_is_removed(seed, later_ms, louder_db):
    scene = make_scene(seed, seconds=14, delay_ms=40, second_loudspeaker=(later_ms, louder_db))
    assert scene.erle_db(cancelled(scene, suppress=False), 10) > 20


def test_the_delay_reported_is_the_louder_arrivals():
    scene = make_scene(seconds=8, delay_ms=40, second_loudspeaker=(400, 6))
    assert after(scene).stats.delay_ms == pytest.approx(440, abs=2)


def test_a_wireless_loudspeaker_has_a_clock_of_its_own():
    scene = with_second_echo(
        make_scene(2, seconds=24), make_scene(2, seconds=24, delay_ms=400, drift_ppm=100)
    )
    assert scene.erle_db(cancelled(scene, suppress=False), 18) > 20


@pytest.mark.parametrize(("stays_ms", "stops_ms"), [(40, 400), (400, 40)])
def test_either_loudspeaker_can_be_switched_off(stays_ms, stops_ms):
    stays, stops = (make_scene(3, seconds=20, delay_ms=ms) for ms in (stays_ms, stops_ms))
    scene = with_second_echo(stays, stops, until_s=8)
    assert scene.erle_db(cancelled(scene), 11) > 25
    assert after(scene).stats.delay_ms == pytest.approx(stays_ms, abs=2)


def test_the_voice_is_kept_beside_two_loudspeakers():
    scene = make_scene(4, seconds=14, second_loudspeaker=(400, 0), near_talk=[(10, 14)])
    assert scene.voice_loss_db(cancelled(scene), 10) < 3


@pytest.mark.parametrize("reference_later_s", [0.2, 1.0])
def test_a_late_file_is_shifted_to_before_both_arrivals(reference_later_s):
    scene = make_scene(5, seconds=16, delay_ms=40, second_loudspeaker=(400, 5))
    reference = np.pad(scene.reference, (round(reference_later_s * RATE), 0))
    assert scene.erle_db(echocfb.cancel(scene.mic, reference, RATE), 10) > 25


def test_the_tail_grows_in_a_hall_unless_it_was_given():
    grown_db, given_db = (HALL.erle_db(cancelled(HALL, tail_ms=ms, suppress=False), 12) for ms in (None, 256))
    assert grown_db > given_db + 6


def test_a_grown_tail_follows_a_step_in_the_delay():
    scene = make_scene(1, seconds=22, hall_rt60_s=1.8, delay_step=(16, 50))
    assert scene.erle_db(cancelled(scene), 18) > 25


@pytest.mark.parametrize("seed", range(3))
def test_an_ordinary_room_gets_no_more_filters(seed):
    scene = make_scene(seed, seconds=16, near_talk=[(5, 8), (12, 14)])
    assert not view_of(after(scene)).extensions


@pytest.mark.parametrize(
    ("scene", "options", "status"),
    [
        ({"second_loudspeaker": (500, 0)}, {"delay_ms": 60, "suppress": False}, "echo passing"),
        ({"delay_ms": 500}, {"delay_ms": 0, "suppress": False}, "echo passing"),
        ({"second_loudspeaker": (500, 0)}, {}, "cancelling"),
        ({"near_talk": [(4, 10)], "near_dbfs": -20}, {}, "cancelling"),
    ],
)
def test_the_status_tells_passing_echo_from_a_local_voice(scene, options, status):
    assert after(make_scene(seconds=10, **scene), **options).stats.status == status
