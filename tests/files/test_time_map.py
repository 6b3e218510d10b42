"""Recorders that were started apart, paused or mislabelled, and what is reported of a whole recording."""

from functools import cache

import numpy as np
import pytest
import soxr
from audio_helpers import assert_cancelled_as_a_stream
from hypothesis import given
from hypothesis import strategies as st
from streaming import few_scenes

from echocfb.files.aligned import AlignedCancellation
from echocfb.files.alignment.fingerprint import HOP_S, Fingerprint
from echocfb.files.alignment.search import Search
from echocfb.files.arrays import array_source
from echocfb.files.spool import Spool
from echocfb.study.evaluation.field_cases import faults
from echocfb.study.evaluation.field_cases.crosstalk import podcast, taking_turns
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

RATE = 8000


@cache
def scene_with(seed, **keywords):
    return make_scene(seed, sample_rate=RATE, **keywords)


def run(mic, reference, rates=(RATE, RATE), is_piped=False, **options):
    sides = zip((mic, reference), ("mic", "reference"), rates, strict=True)
    sources = [array_source(samples[:, None], name, rate) for samples, name, rate in sides]
    if is_piped:
        sources[0].again = None
    cancellation = AlignedCancellation(*sources, options)
    return np.concatenate(list(cancellation.blocks()))[:, 0], cancellation.summary()


def room_noise(seconds):
    return 3e-4 * np.random.default_rng(0).standard_normal(round(seconds * RATE), np.float32)


@pytest.mark.parametrize(("mic_earlier_s", "reference_earlier_s"), [(3, 0), (0, 5), (130.01, 0), (0, 610.01)])
def test_recorders_that_were_started_apart(mic_earlier_s, reference_earlier_s):
    scene, unheard = scene_with(1), scene_with(2).reference[::-1]
    mic = np.concatenate([room_noise(mic_earlier_s), scene.mic])
    output, summary = run(
        mic, np.append(np.resize(unheard, round(reference_earlier_s * RATE)), scene.reference)
    )
    assert scene.erle_db(output[-len(scene.mic) :]) > 25
    assert summary.delay_ms == pytest.approx(60 + 1000 * (mic_earlier_s - reference_earlier_s), abs=3)
    [piece] = summary.alignment
    assert piece["start_s"] - piece["reference_start_s"] == pytest.approx(summary.delay_ms / 1000, abs=0.1)
    assert summary.warnings == ()


@few_scenes(5)
@given(st.integers(0, 999), st.lists(st.floats(0.3, 6), min_size=4, max_size=8), st.booleans())
def test_a_loopback_that_lacks_its_pauses(seed, pauses_s, is_piped):
    starts_s = np.cumsum(pauses_s) + 3 * np.arange(len(pauses_s))
    turns = [(start_s, start_s + 3) for start_s in starts_s]
    scene = make_scene(seed, sample_rate=RATE, seconds=turns[-1][1] + 1, far_talk=turns)
    reference = np.concatenate([scene.reference[scene.span(*turn)] for turn in turns])
    assert scene.erle_db(run(scene.mic, reference, is_piped=is_piped)[0]) > 20


def test_a_microphone_that_was_paused():
    scene = scene_with(3, seconds=24)
    mic = np.delete(scene.mic, scene.span(9.3, 15))
    output, summary = run(mic, scene.reference)
    assert ratio_db(mic, output) > 25
    assert summary.alignment[1] == pytest.approx(
        {"start_s": 9.3, "end_s": 18.3, "reference_start_s": 15}, abs=0.2
    )


@pytest.mark.parametrize(("true_rate", "stated_rate"), [(48000, 44100), (48000, 24000), (24000, 48000)])
@pytest.mark.parametrize("wrong_side", [0, 1])
def test_a_header_with_the_wrong_rate(true_rate, stated_rate, wrong_side):
    scene = scene_with(1, seconds=7)
    mic, reference = (soxr.resample(side, RATE, true_rate) for side in (scene.mic, scene.reference))
    output, summary = run(
        mic, reference, [stated_rate if side == wrong_side else true_rate for side in (0, 1)]
    )
    assert ratio_db(mic, output) > 20
    [warning] = summary.warnings
    assert (
        f"{['mic', 'reference'][wrong_side]} says {stated_rate} Hz but was recorded at {true_rate} Hz"
        in warning
    )


def test_unrelated_recordings_are_left_as_they_are_and_no_delay_is_reported():
    scene = scene_with(4, seconds=40, near_talk=((0, 40),), echo_dbfs=-np.inf)
    output, summary = run(scene.mic, scene.reference)
    np.testing.assert_array_equal(output, scene.mic)
    assert (summary.alignment, summary.delay_ms, summary.far_only_erle_db) == ([], None, None)
    assert "no echo found" in summary.warnings[0]


def test_a_voice_that_is_played_back_later_is_not_taken_for_an_echo_of_that():
    scene = scene_with(5, seconds=30, far_talk=((0, 8), (14, 22)), near_talk=((9, 13),), dry=("near",))
    reference = scene.reference + np.roll(scene.near, 15 * RATE)
    output, summary = run(scene.mic, reference)
    assert summary.alignment == [] and scene.voice_loss_db(output, 9, 13) < 1


def test_a_loop_is_cancelled_throughout():
    scene = scene_with(1, seconds=4.1)
    mic, reference = np.tile(scene.mic, 12), np.tile(scene.reference, 12)
    output, summary = run(mic, reference[round(2.3 * RATE) :])
    assert (
        len(summary.alignment) <= 2 and ratio_db(mic[3 * RATE : -5 * RATE], output[3 * RATE : -5 * RATE]) > 25
    )


@pytest.mark.parametrize("reference_later_s", [-7, 20])
@pytest.mark.parametrize("kind", ["headphones", "podcast", "dry podcast"])
def test_crosstalk_between_recorders_that_were_started_apart(kind, reference_later_s):
    keywords, fault = {
        "headphones": ({"echo_dbfs": -np.inf}, faults.leaked(0.5, 10)),
        "podcast": podcast(4, room=True),
        "dry podcast": podcast(4, room=False),
    }[kind]
    scene = fault(make_scene(6, sample_rate=RATE, **keywords, **taking_turns("near", turns=6)))
    frames = reference_later_s * RATE
    output, summary = run(scene.mic, np.pad(scene.reference, (max(frames, 0), 0))[max(-frames, 0) :])
    assert max(scene.voice_loss_db(output, start_s, start_s + 4) for start_s in (8, 16)) < 3
    assert kind == "headphones" or scene.erle_db(output, 20.4) > 20
    assert any("local voice" in warning for warning in summary.warnings)


def test_a_change_of_device_and_a_silent_loudspeaker_are_cancelled_as_by_a_stream():
    one, other = scene_with(1, seconds=7), scene_with(7, seconds=7, delay_ms=160, echo_dbfs=-40)
    mic = np.concatenate([one.mic, other.mic, one.mic, one.noise, one.mic])
    reference = np.concatenate([one.reference, other.reference, *[one.reference] * 3])
    output, summary = run(mic, reference)
    assert_cancelled_as_a_stream(output, mic, reference, RATE)
    assert summary.warnings == ()


def test_a_stretch_that_kept_its_echo_is_named_by_its_times():
    one, late = scene_with(1, seconds=20), scene_with(7, seconds=10, delay_ms=900)
    mic = np.concatenate([one.mic, late.mic, one.mic, one.mic])
    reference = np.concatenate([one.reference, late.reference, one.reference, one.reference])
    output, summary = run(mic, reference, delay_ms=50, suppress=False)
    assert late.erle_db(output[len(one.mic) :]) < 3
    [warning] = summary.warnings
    start, end = warning.partition("still in the output from 0:")[2].split(" to 0:")
    assert (int(start), int(end)) == pytest.approx((20, 30), abs=2)


def test_the_echo_removed_while_only_the_far_end_talks_leaves_out_the_local_voice():
    scene = scene_with(8, seconds=20, near_talk=((6, 9), (14, 17)))
    output, summary = run(scene.mic, scene.reference)
    far_only = np.r_[scene.span(0, 6), scene.span(9.4, 14), scene.span(17.4)]
    assert summary.erle_db < 10
    assert summary.far_only_erle_db == pytest.approx(ratio_db(scene.mic[far_only], output[far_only]), abs=4)


@given(st.lists(st.integers(0, 60), max_size=6), st.integers(-20, 70), st.integers(0, 40))
def test_a_spool_reads_the_same_however_the_stream_was_cut(cuts, start, rows):
    stream = np.arange(1, 61, dtype=np.float32)[:, None]
    spool = Spool(np.split(stream, sorted(cuts)), 1, np.float16)
    spool.read(25, 5)
    np.testing.assert_array_equal(
        spool.read(start, rows), np.pad(stream, ((20, 60), (0, 0)))[start + 20 :][:rows]
    )


@pytest.mark.parametrize("seed", range(3, 6))
def test_scenes_that_come_again_and_again_do_not_pull_the_reference_ahead(seed):
    """A faint echo matches any of its repeats, and some of them better, for how they fall on the frames."""
    rng = np.random.default_rng(seed)
    scenes = [scene_with(number, delay_ms=20 + 70 * number, noise_dbfs=-24) for number in range(4)]
    parts = []
    for number in rng.integers(len(scenes), size=20):
        scene = scenes[number]
        parts += [np.array([scene.mic, scene.reference])[:, rng.integers(256) :]] * 2
    mic, reference = (Fingerprint(iter([side[:, None]]), RATE, 1) for side in np.concatenate(parts, axis=1))
    search = Search(mic, reference, 1800)
    while search.advance():
        pass
    assert max(abs(match.lag) for match in search.matches()) * HOP_S < 1
