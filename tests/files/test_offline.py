from functools import cache

import numpy as np
import pytest
import soxr
from audio_helpers import assert_cancelled_as_a_stream, difference_db
from hypothesis import given, settings
from hypothesis import strategies as st

import echocfb
from echocfb import EchoCfbError
from echocfb.files.tape import Tape
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
scene_with = cache(make_scene)


def linear(mic, reference, sample_rate=RATE, **options):
    return echocfb.cancel(mic, reference, sample_rate, suppress=False, **options)


def started_later(samples, seconds):
    """The same sound in a recording that was started this much later."""
    frames = round(seconds * RATE)
    return samples[frames:] if frames >= 0 else np.concatenate([np.zeros_like(samples[:-frames]), samples])


@pytest.mark.parametrize(
    ("delay_ms", "options"),
    [
        (0, {}),
        (60, {}),
        (1250, {}),
        (-300, {"delay_ms": 0}),
        (0, {"components": "nlms", "tail_ms": 16, "suppress": False}),
        (0, {"components": "lms", "tail_ms": 16, "suppress": False}),
    ],
)
def test_a_lag_that_is_fine_or_fixed_is_cancelled_as_by_a_stream(delay_ms, options):
    scene = scene_with(1, seconds=6.3, delay_ms=delay_ms)
    output = echocfb.cancel(scene.mic, scene.reference, RATE, **options)
    assert_cancelled_as_a_stream(output, scene.mic, scene.reference, RATE, **options)


@pytest.mark.parametrize("offset_s", [-2, -0.36, -0.07, 1.3, 2])
@pytest.mark.parametrize("far_starts_s", [2, 50])
def test_a_reference_started_apart_cancels_as_an_aligned_one(offset_s, far_starts_s):
    scene = scene_with(
        2, seconds=far_starts_s + 10, far_talk=((far_starts_s, np.inf),), near_talk=((0, far_starts_s),)
    )
    aligned_db = scene.erle_db(linear(scene.mic, scene.reference), far_starts_s + 4)
    output = linear(scene.mic, started_later(scene.reference, offset_s))
    assert scene.erle_db(output, far_starts_s + 4) > max(aligned_db - 2, 15)


def test_an_offset_adds_to_the_longest_delay():
    scene = scene_with(3, seconds=14, delay_ms=1250, far_talk=((2, np.inf),))
    assert scene.erle_db(linear(scene.mic, started_later(scene.reference, 2)), 9) > 15


def test_a_late_anti_phase_reference_is_found():
    scene = scene_with(3, delay_ms=-500, stereo="anti-phase")
    assert scene.erle_db(linear(scene.mic, scene.reference), 6, 11) > 15


@pytest.mark.parametrize(("delay_ms", "drift_ppm"), [(3, -50), (11, -100), (40, -300), (1236, 300)])
def test_drift_out_of_the_streams_range_leaves_no_gap(delay_ms, drift_ppm):
    def by_stretch_db(delay_ms):
        scene = make_scene(4, sample_rate=8000, seconds=90, delay_ms=delay_ms, drift_ppm=drift_ppm)
        output = linear(scene.mic, scene.reference, 8000)
        return np.array([scene.erle_db(output, start_s, start_s + 4) for start_s in range(16, 84, 4)])

    at_the_edge_db, in_the_middle_db = by_stretch_db(delay_ms), by_stretch_db(600)
    assert at_the_edge_db.min() > max(in_the_middle_db.min() - 3, 15)


def test_drift_out_of_range_during_a_pause_is_prepared_for():
    turns = [(0, 16), (40, 50)]
    scene = make_scene(4, sample_rate=8000, seconds=50, far_talk=turns, delay_ms=23, drift_ppm=-100)
    assert scene.erle_db(linear(scene.mic, scene.reference, 8000), 40, 44) > 15


@pytest.mark.parametrize("step_ms", [-300, -1500, 1800])
def test_a_jump_out_of_the_streams_range_is_followed(step_ms):
    scene = make_scene(5, sample_rate=8000, seconds=64, delay_step=(44, step_ms))
    output = linear(scene.mic, scene.reference, 8000)
    assert scene.erle_db(output, 8, 43) > 15
    assert scene.erle_db(output, 52, 62) > 15


@pytest.mark.parametrize("echo_dbfs", [-26, -np.inf])
def test_the_local_voice_is_not_cancelled_by_its_return_from_the_far_end(echo_dbfs):
    scene = make_scene(6, seconds=56, far_talk=[(0, 8)], near_talk=[(8, 56)], echo_dbfs=echo_dbfs)
    far_room = np.random.default_rng(0).standard_normal(2000) * np.exp(-np.arange(2000) / 600) / 40
    far_room[0] = 0.3
    returned = started_later(np.convolve(scene.near, far_room), -0.4)[: len(scene.mic)]
    assert scene.voice_loss_db(linear(scene.mic, scene.reference + returned), 12) < 1


def test_looped_playback_is_not_shifted_by_a_period():
    scene = scene_with(1, seconds=1.5, delay_ms=20)
    mic, reference = np.tile(scene.mic, 8), np.tile(scene.reference, 8)
    assert_cancelled_as_a_stream(linear(mic, reference), mic, reference, RATE, suppress=False)


def test_above_48_khz_the_echo_goes_and_the_voice_stays_in_place():
    scene = make_scene(7, sample_rate=48000, seconds=10, far_talk=[(0, 7)], near_talk=[(8, 10)])
    mic, reference = (soxr.resample(side, 48000, 88200) for side in (scene.mic, scene.reference))
    output = soxr.resample(linear(mic, reference, 88200), 88200, 48000)
    assert scene.erle_db(output, 4, 7) > 15
    assert (
        difference_db(output[scene.span(8)], linear(scene.mic, scene.reference, 48000)[scene.span(8)]) < -30
    )


@settings(max_examples=30)
@given(
    st.sampled_from([8000, 11025, 44100, 88200, 192000]),
    st.integers(0, 3000),
    st.integers(0, 3000),
    st.sampled_from([(), (1,), (2,)]),
    st.sampled_from([np.float32, np.float64, np.int16]),
)
def test_the_output_has_the_form_of_the_microphone(
    sample_rate, mic_frames, reference_frames, channels, dtype
):
    rng = np.random.default_rng(0)
    mic = (rng.uniform(-1, 1, (mic_frames, *channels)) * (9000 if dtype is np.int16 else 0.3)).astype(dtype)
    output = echocfb.cancel(mic, rng.uniform(-0.3, 0.3, reference_frames), sample_rate)
    assert (output.shape, output.dtype) == (mic.shape, mic.dtype)
    assert np.isfinite(output).all()


def test_bytes_give_what_int16_gives():
    scene = scene_with(1, seconds=1.5, delay_ms=20)
    mic, reference = ((side * 32768).astype(np.int16) for side in (scene.mic, scene.reference))
    assert linear(mic.tobytes(), reference.tobytes()) == linear(mic, reference).tobytes()
    assert difference_db(linear(mic, reference) / 32768, linear(mic / 32768, reference / 32768)) < -50


@pytest.mark.parametrize(
    ("mic", "sample_rate", "cause"),
    [
        (np.zeros((2, 999)), RATE, r"\(frames, channels\)"),
        (np.zeros(9, np.int32), RATE, "int32"),
        (np.zeros(9), 4000, "4000 Hz"),
        (np.zeros(9), 16000.5, "whole number"),
        (np.zeros(9), "16000", "whole number"),
    ],
)
def test_bad_input_is_named(mic, sample_rate, cause):
    with pytest.raises(EchoCfbError, match=cause):
        echocfb.cancel(mic, np.zeros(9), sample_rate)


@given(st.lists(st.integers(0, 60), max_size=6), st.integers(-20, 70), st.integers(0, 40))
def test_a_tape_reads_the_same_however_the_stream_was_cut(cuts, start, frames):
    stream = np.arange(1, 61, dtype=np.float32)[:, None]
    tape = Tape(np.split(stream, sorted(cuts)), 1)
    tape.read(0, 30)
    tape.forget_before(start)
    np.testing.assert_array_equal(
        tape.read(start, frames), np.pad(stream, ((20, 60), (0, 0)))[start + 20 :][:frames]
    )
