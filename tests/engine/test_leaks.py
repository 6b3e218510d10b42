"""The local voice in the reference: it is kept and reported, and true echoes are still removed."""

import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from streaming import cancelled, few_scenes

import echocfb
from echocfb import EchoCanceller
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.arrays import array_source
from echocfb.study.evaluation import podcasts
from echocfb.study.evaluation.field_cases import faults
from echocfb.study.evaluation.field_cases.crosstalk import podcast, taking_turns
from echocfb.study.evaluation.levels import ratio_db, voice_loss_db
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
SEEDS, FIRST, TURNS_S = st.integers(0, 999), st.sampled_from(["far", "near"]), st.floats(2, 4)


def as_file(scene):
    return echocfb.cancel(scene.mic, scene.reference, scene.sample_rate)


def warnings_of(mic, reference):
    sources = array_source(mic[:, None], "mic", RATE), array_source(reference[:, None], "reference", RATE)
    cancellation = AlignedCancellation(*sources, {})
    list(cancellation.blocks())
    return cancellation.summary().warnings


def podcast_scene(seed, lag_ms, turns, room=True, gain=0.2):
    keywords, fault = podcast(lag_ms, room=room, gain=gain)
    return fault(make_scene(seed, **keywords, **turns))


def assert_kept_and_removed(scene, turns, removed_db):
    start_s, end_s = turns["far_talk"][1]
    for output in (cancelled(scene), as_file(scene)):
        assert scene.voice_loss_db(output, *turns["near_talk"][1]) < 3
        assert removed_db is None or scene.erle_db(output, start_s + 0.4, end_s) > removed_db


@few_scenes(10)
@given(SEEDS, st.floats(0, 300), st.floats(0.1, 1), TURNS_S, FIRST, st.booleans())
@example(442, 263.41, 0.95, 2.4135, "near", True)  # At half a sample of the sketches' rate.
def test_a_recorders_copy_of_the_voice_does_no_harm(seed, lag_ms, gain, turn_s, first, headphones):
    turns = taking_turns(first, turn_s)
    scene = make_scene(seed, echo_dbfs=-np.inf if headphones else -26, **turns)
    assert_kept_and_removed(faults.leaked(gain, lag_ms)(scene), turns, None if headphones else 25)


@few_scenes(10)
@given(SEEDS, st.floats(1, 10), st.floats(0.08, 0.3), TURNS_S, FIRST, st.booleans())
def test_two_microphones_that_hear_each_other_are_separated(seed, lag_ms, gain, turn_s, first, room):
    turns = taking_turns(first, turn_s)
    assert_kept_and_removed(podcast_scene(seed, lag_ms, turns, room, gain), turns, 20)


@few_scenes(8)
@given(SEEDS, st.floats(0, 5), st.floats(-20, 6), FIRST)
def test_a_slightly_late_echo_is_not_taken_for_a_leak(seed, late_ms, echo_over_reference_db, first):
    turns = taking_turns(first, 3)
    scene = make_scene(seed, delay_ms=-late_ms, reference_dbfs=-26 - echo_over_reference_db, **turns)
    start_s, end_s = turns["far_talk"][1]
    assert scene.erle_db(cancelled(scene), start_s + 0.4, end_s) > 25


def test_a_late_echo_far_louder_than_its_reference_is_removed_once_it_acts_like_one():
    scene = make_scene(seconds=8, delay_ms=-3, reference_dbfs=-50)
    assert scene.erle_db(cancelled(scene), 4) > 30


def test_a_late_echo_is_removed_when_its_loudspeaker_is_switched_on_during_playback():
    scene = make_scene(seconds=10, delay_ms=-3, reference_dbfs=-30)
    scene.mic[scene.span(0, 3)] = scene.noise[scene.span(0, 3)]
    assert scene.erle_db(cancelled(scene), 7) > 25


def test_a_late_echo_that_passed_for_a_copy_is_removed_after_the_local_person_speaks():
    turns = {"seconds": 12, "far_talk": [(0, 3), (7, 12)], "near_talk": [(3, 7)]}
    scene = make_scene(delay_ms=-3, echo_dbfs=-32, dry=["echo"], **turns)
    assert scene.erle_db(cancelled(scene), 9) > 25


def test_bleed_is_removed_from_under_the_voice_and_the_voice_kept():
    turns = {"seconds": 14, "far_talk": [(0, 3), (6, 14)], "near_talk": [(3, 6), (9, 14)]}
    scene = podcast_scene(1, 3, turns, room=False)
    output = cancelled(scene, suppress=False)
    assert scene.voice_loss_db(output, 9) < 1
    alone = replace(scene, mic=scene.near + scene.noise, reference=0 * scene.reference)
    left = output - cancelled(alone, suppress=False)
    assert ratio_db(scene.echo[scene.span(9)], left[scene.span(9)]) > 10


def test_a_returned_voice_that_the_loudspeaker_plays_has_its_echo_removed():
    scene = make_scene(2, **taking_turns("far", turns=6))
    scene, span = faults.leaked(0.3, 200, played=True)(scene), scene.span(20.5, 24)
    output = cancelled(scene)
    assert scene.voice_loss_db(output, 20) < 1
    assert voice_loss_db(scene.echo[span], output[span], RATE) > 10


@pytest.mark.parametrize("first", ["far", "near"])
def test_a_file_keeps_the_first_turn_too(first):
    turns = taking_turns(first)
    scene = podcast_scene(3, 2, turns)
    assert scene.voice_loss_db(as_file(scene), *turns["near_talk"][0]) < 1


def test_a_monologue_is_not_cancelled_by_its_copy():
    scene = faults.leaked(0.5, 30)(make_scene(seconds=8, far_talk=(), near_talk=[(0, 8)]))
    assert scene.voice_loss_db(as_file(scene), 0) < 1


@pytest.mark.parametrize("reference_later_s", [-0.7, 0.7])
def test_two_microphones_on_recorders_that_were_started_apart(reference_later_s):
    turns = taking_turns("near")
    scene = podcast_scene(4, 4, turns)
    reference = np.roll(scene.reference, round(reference_later_s * RATE))
    output = echocfb.cancel(scene.mic, reference, RATE)
    assert scene.voice_loss_db(output, 8, 12) < 3
    assert scene.erle_db(output, 12.4, 15) > 20


def test_a_leak_in_both_channels_of_a_stereo_reference():
    scene = faults.leaked(0.5, 3)(make_scene(5, stereo="panned", **taking_turns("near")))
    output = cancelled(scene, reference_channels=2)
    assert scene.voice_loss_db(output, 8, 12) < 1
    assert scene.erle_db(output, 12.4) > 25


def test_the_per_sample_engine_keeps_the_voice_too():
    scene = faults.leaked(0.5, 30)(make_scene(6, echo_dbfs=-np.inf, **taking_turns("near", turns=3)))
    assert scene.voice_loss_db(cancelled(scene, components="nlms", tail_ms=32), 1) < 3


def test_a_canceller_pickled_during_a_leak_carries_on_alike():
    scene = podcast_scene(7, 3, taking_turns("far", 2))
    before, after = scene.span(0, 7), scene.span(7)
    canceller = EchoCanceller(RATE)
    canceller.process(scene.mic[before], scene.reference[before])
    assert canceller.stats.status == "voice in reference"
    twin = pickle.loads(pickle.dumps(canceller))
    rest = scene.mic[after], scene.reference[after]
    np.testing.assert_array_equal(twin.process(*rest), canceller.process(*rest))


@pytest.mark.parametrize("lag_ms", [0, 2, 100])
def test_the_summary_names_a_leak(lag_ms):
    scene = faults.leaked(0.5, lag_ms)(make_scene(8, echo_dbfs=-np.inf, **taking_turns("near", turns=3)))
    (warning,) = warnings_of(scene.mic, scene.reference)
    assert "also holds the local voice" in warning


def test_a_late_reference_is_not_called_a_leak():
    scene = make_scene(8, delay_ms=-100, **taking_turns("near", turns=3))
    assert warnings_of(scene.mic, scene.reference) == ()


def test_one_signal_given_twice_is_kept_and_named(caplog):
    scene = make_scene(seconds=4, far_talk=(), near_talk=[(0, 4)])
    with caplog.at_level(logging.WARNING, "echocfb"):
        output = echocfb.cancel(scene.mic, scene.mic, RATE)
    assert scene.voice_loss_db(output) < 0.5
    assert "same signal" in caplog.text


@pytest.mark.parametrize("has_room", [False, True])
@pytest.mark.parametrize("person", range(3))
def test_a_quiet_track_that_is_cleaned_against_two_others_keeps_its_voice(person, has_room):
    gains_db = [-22 * (other == person) for other in range(3)]
    show = podcasts.make_podcast(person, podcasts.taking_turns(3), gains_db=gains_db, has_room=has_room)
    output = echocfb.cancel(show.mics[person], np.delete(show.mics, person, axis=0).T, RATE)
    assert show.voice_loss_db(person, output) < 3
