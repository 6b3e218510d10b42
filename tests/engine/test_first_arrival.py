"""A local voice that lies under its own echo is kept, and the echoes that are most like it are not."""

import numpy as np
import pytest
from scipy import signal

import echocfb
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene
from echocfb.study.evaluation.wirings import Route, Wiring, run_wiring

pytestmark = pytest.mark.slow
RATE = 16000


def mouth(*way):
    return Route(*way, is_from_track=False)


def played(near, far, leak, echo, **settings):
    return Wiring(near, far, leak, echo, plays_leak=True, turn_s=3, **settings)


HIDDEN = {
    "no lag": played("codec", "codec", Route("wire", 0, -3), Route("codec", 18, 3)),
    "no lag, a late echo": played("codec", "codec", Route("wire", 0, -2), mouth("wire", 38, -2), first="far"),
    "a loudspeaker": played("room", "codec", mouth("codec", 1, -1), Route("room", 1.8, 2)),
    "started apart": played(
        "room", "wire", Route("room", 2.7, 0), Route("wire", 6.6, 3), reference_later_s=-2
    ),
    "a late reference": played(
        "room", "room", mouth("codec", 1.5, -6), Route("wire", 3, 5), first="far", reference_later_s=1.8
    ),
    "a leak through a room": played("wire", "codec", Route("room", 3.4, -2), mouth("wire", 2.2, 5)),
    "a mix": played("wire", "room", Route("codec", 1.4, -5), mouth("codec", 0, 5)),
    "a faint mix": played("room", "codec", mouth("room", 1.9, -10), Route("wire", 0, -11), first="far"),
    "a mix and a room": played("codec", "wire", mouth("room", 1.7, -5), Route("codec", 0, 2), first="far"),
    "a faint echo": played("room", "room", mouth("wire", 0, -4), Route("room", 1, -16), first="far"),
    "not played": Wiring(
        "room", "wire", mouth("room", 2.4, -1), Route("wire", 1.8, -5), first="far", turn_s=3
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_voice_under_its_own_echo_is_kept(name):
    for outcome in filter(None, run_wiring(HIDDEN[name], seed=0)):
        assert outcome.loss_db < 6


def late(sound, ms):
    return np.pad(sound, (round(ms * RATE / 1000), 0))[: len(sound)]


def in_room(sound, room):
    return signal.oaconvolve(sound, room[np.abs(room).argmax() :])[: len(sound)]


def removed_db(mic, reference, from_s):
    mic, reference = mic.astype(np.float32), reference.astype(np.float32)
    output = echocfb.EchoCanceller(RATE).process(mic, reference)
    return ratio_db(mic[from_s * RATE :], output[from_s * RATE :])


@pytest.mark.parametrize("step_ms", [3, 30])
def test_an_echo_with_no_lag_that_steps_away_and_back_is_removed(step_ms):
    scene = make_scene(1, seconds=12, delay_ms=0)
    echo = scene.echo.copy()
    echo[3 * RATE : 6 * RATE] = late(echo, step_ms)[3 * RATE : 6 * RATE]
    assert removed_db(echo + scene.noise, scene.reference, from_s=8) > 30


@pytest.mark.parametrize("delay_ms", [0, -3])
def test_double_talk_is_no_change_of_turn(delay_ms):
    scene = make_scene(2, seconds=14, delay_ms=delay_ms, echo_dbfs=-36, near_talk=[(2, 4), (6, 8), (9, 10)])
    assert removed_db(scene.mic, scene.reference, from_s=11) > 20


@pytest.mark.parametrize("delay_ms", [12, 25])
def test_nor_are_held_notes(delay_ms):
    scene, time_s = make_scene(3, seconds=16), np.arange(2 * RATE) / RATE
    notes = [
        sum(np.sin(2 * np.pi * n * hz * time_s) / n for n in range(1, 16)) for hz in (147, 262, 196, 330)
    ]
    tune = 0.05 * np.concatenate(2 * notes)
    assert removed_db(late(in_room(tune, scene.rooms[0]), delay_ms) + scene.noise, tune, from_s=10) > 15


@pytest.mark.parametrize("is_stereo", [False, True])
def test_nor_are_talkers_panned_between_two_loudspeakers(is_stereo):
    scene = make_scene(4, seconds=18, dry=("echo",))
    is_left = np.arange(18 * RATE) // (3 * RATE) % 2 == 0
    sides = [scene.reference * np.where(is_left == side, 1, 0.4) for side in (True, False)]
    mic = scene.noise + sum(map(late, map(in_room, sides, scene.rooms), (20, 23)))
    reference = np.column_stack(sides) if is_stereo else np.mean(sides, axis=0)
    assert ratio_db(mic[9 * RATE :], echocfb.cancel(mic, reference, RATE)[9 * RATE :]) > 20
