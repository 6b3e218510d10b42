import pickle
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
from audio_helpers import difference_db, octave_levels_db, streamed
from scipy import signal

import echocfb
from echocfb.files.echo_times import HINDSIGHT_S, EchoTimes
from echocfb.files.pipeline import cancel_files
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
ALWAYS, SILENT = ((0, np.inf),), -np.inf
scene_with = cache(make_scene)


def cancelled(scene, **options):
    return echocfb.cancel(scene.mic, scene.reference, scene.sample_rate, **options)


def call(seed=0, **settings):
    return scene_with(seed, seconds=13, far_talk=((2, 7),), near_talk=((7.7, 13),), **settings)


def below(samples, top_hz):
    return signal.sosfiltfilt(signal.butter(4, top_hz, fs=RATE, output="sos"), samples)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("settings", [{"far_talk": ()}, {"far_talk": (), "dither_dbfs": -60}, {}])
def test_with_nothing_played_or_with_headphones_the_output_is_the_input(seed, settings):
    scene = make_scene(seed, seconds=10, near_talk=ALWAYS, echo_dbfs=SILENT, **settings)
    np.testing.assert_array_equal(cancelled(scene), scene.mic)


@pytest.mark.parametrize("lag_samples", [0, 320])
def test_a_reference_that_only_copies_the_voice_changes_nothing(lag_samples):
    mic = scene_with(4, far_talk=(), near_talk=ALWAYS).mic
    np.testing.assert_array_equal(echocfb.cancel(mic, np.pad(mic, (lag_samples, 0)) / 2, RATE), mic)


@pytest.mark.parametrize("dtype", [np.int16, np.float64])
def test_untouched_samples_keep_their_precision_and_do_not_clip(dtype):
    mic = np.random.default_rng(0).uniform(-1, 1, RATE)
    mic = (mic * (32767 if dtype is np.int16 else 1)).astype(dtype)
    np.testing.assert_array_equal(echocfb.cancel(mic, np.zeros(1), RATE), mic)


@pytest.mark.parametrize("settings", [{}, {"dither_dbfs": -72, "noise_dbfs": -55}])
def test_only_the_time_around_playback_is_touched(settings):
    scene = call(**settings)
    output = cancelled(scene)
    for span in scene.span(0, 1), scene.span(10):
        np.testing.assert_array_equal(output[span], scene.mic[span])
    assert ratio_db(output[scene.span(2, 7.5)], scene.noise[scene.span(2, 7.5)]) < 1


def test_room_tone_that_a_high_strength_has_lowered_comes_back_without_a_step():
    scene = make_scene(0, seconds=11, far_talk=((0, 7),), noise_dbfs=-50)
    output = cancelled(scene, strength=0.75)
    assert ratio_db(scene.noise[scene.span(4, 7)], output[scene.span(4, 7)]) > 10
    gains_db = [-scene.erle_db(output, start_s, start_s + 0.1) for start_s in np.arange(8, 10.5, 0.1)]
    assert np.abs(np.diff(gains_db)).max() < 3
    assert gains_db[-1] == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"echo_dbfs": -60, "noise_dbfs": -80},
        {"echo_dbfs": -50, "near_talk": ((1, 9),)},
        {"delay_ms": 1200, "far_talk": ((0, 8),)},
        {"far_talk": ((1, 1.5),)},
    ],
    ids=["faint", "faint under a voice", "late", "brief"],
)
def test_an_echo_that_a_stream_removes_is_removed(settings):
    scene = make_scene(1, **settings)
    output, stream = cancelled(scene), streamed(scene.mic, scene.reference, RATE)
    for span in (scene.span(start_s, start_s + 1) for start_s in range(12)):
        if ratio_db(scene.echo[span], (scene.near + scene.noise)[span]) > 0:
            assert min(ratio_db(output[span], left[span]) for left in (stream, scene.noise)) < 2
    assert max(scene.erle_db(output, 10), scene.erle_db(output, 1, 9)) > 10


def test_an_echo_in_the_second_microphone_alone_is_removed():
    scene = scene_with(1, seconds=8)
    output = echocfb.cancel(np.column_stack([scene.noise, scene.mic]), scene.reference, RATE)
    assert scene.erle_db(output[:, 1], 4) > 30


def test_denoise_works_where_there_is_no_echo():
    scene = make_scene(0, seconds=5, far_talk=(), noise_dbfs=-45)
    assert scene.erle_db(cancelled(scene, denoise=True), 2) > 15


def test_a_kept_voice_is_not_in_what_was_removed(tmp_path):
    scene = scene_with(0, far_talk=((0, 6), (8.5, 12)), near_talk=((6.7, 12),))
    paths = [tmp_path / f"{name}.wav" for name in ("mic", "reference", "output", "removed")]
    for path, side in zip(paths, (scene.mic, scene.reference), strict=False):
        soundfile.write(path, side, RATE, "FLOAT")
    cancel_files(*paths[:3], removed_path=paths[3])
    voice_in_it = soundfile.read(paths[3])[0] - scene.echo
    assert ratio_db(scene.near[scene.span(7, 8.5)], voice_in_it[scene.span(7, 8.5)]) > 30
    assert ratio_db(scene.near[scene.span(8.5)], voice_in_it[scene.span(8.5)]) > 17


def test_local_bass_stays_just_after_playback():
    scene = call()
    bass = np.zeros_like(scene.mic)
    bass[scene.span(7.6)] = 0.05 * np.sin(2 * np.pi * 50 / RATE * np.arange(len(bass[scene.span(7.6)])))
    output, span = (
        echocfb.cancel(scene.mic + bass, scene.reference, RATE, suppress=False),
        scene.span(7.9, 8.4),
    )
    assert difference_db(output[span], (scene.mic + bass)[span]) < -30


@pytest.mark.parametrize("suppress", [True, False])
def test_the_echo_of_bass_does_not_come_back(suppress):
    scene = scene_with(1, seconds=8)
    woofer = signal.butter(4, (35, 60), "band", fs=RATE, output="sos")
    bass = signal.sosfiltfilt(woofer, np.random.default_rng(0).standard_normal(len(scene.mic))) / 2
    mic, reference = scene.mic + np.pad(bass, (960, 0))[:-960], scene.reference + bass
    output, span = echocfb.cancel(mic, reference, RATE, suppress=suppress), scene.span(3, 7.5)
    assert ratio_db(below(mic, 72)[span], below(output, 72)[span]) > 20


def test_a_voice_at_full_scale_does_not_clip_in_double_talk():
    scene = scene_with(0, seconds=8, near_talk=((4, 8),), near_dbfs=-8)
    mic = np.clip(scene.mic, -1, 1)
    output = echocfb.cancel(mic, scene.reference, RATE)
    assert np.abs(output).max() <= 1 < np.abs(streamed(mic, scene.reference, RATE)).max()
    assert scene.voice_loss_db(output, 4) < scene.voice_loss_db(mic, 4) + 1


def test_at_96_khz_all_of_the_band_stays_where_there_is_no_echo():
    scene = scene_with(0, seconds=9, far_talk=((0, 5),))
    mic, reference = (soxr.resample(side, RATE, 96000) for side in (scene.mic, scene.reference))
    mic += (1e-3 * np.sin(2 * np.pi * 30000 / 96000 * np.arange(len(mic)))).astype(np.float32)
    output = echocfb.cancel(mic, reference, 96000)
    np.testing.assert_array_equal(output[8 * 96000 :], mic[8 * 96000 :])
    assert ratio_db(mic[3 * 96000 : 5 * 96000], output[3 * 96000 : 5 * 96000]) > 25


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("drift_ppm", [0, 100, -100])
def test_double_talk_at_the_opening_is_as_clean_as_later(seed, drift_ppm):
    scene = make_scene(seed, near_talk=((0, 4),))
    reference, near, noise = (
        np.concatenate([part, part[: 5 * RATE]]) for part in (scene.reference, scene.near, scene.noise)
    )
    played = soxr.resample(reference, RATE, RATE * (1 + drift_ppm / 1e6), "VHQ") if drift_ppm else reference
    mic = signal.oaconvolve(played, scene.echo_path)[: len(near)] + near + noise
    output = echocfb.cancel(mic, reference, RATE)
    opening_db, later_db = (
        -difference_db(output[start : start + 4 * RATE], near[: 4 * RATE]) for start in (0, 12 * RATE)
    )
    assert opening_db > max(later_db - 3, 18)


@pytest.mark.parametrize(("seed", "sample_rate"), [(0, 16000), (1, 16000), (2, 48000)])
def test_room_tone_keeps_its_level_during_playback(seed, sample_rate):
    scene = make_scene(seed, sample_rate=sample_rate, seconds=10, far_talk=((2, 8),), noise_dbfs=-50)
    output = cancelled(scene)
    for span in (scene.span(start_s, start_s + 1) for start_s in range(10)):
        levels_db = (octave_levels_db(side[span], sample_rate) for side in (output, scene.noise))
        assert np.abs(np.subtract(*levels_db)).max() < 3


@pytest.mark.parametrize("seed", range(2))
def test_a_fan_that_starts_during_playback_is_no_leftover_of_the_echo(seed):
    scene = make_scene(seed, far_talk=((1, 12),))
    fan = np.random.default_rng(seed).normal(0, 0.02, len(scene.mic)).astype(np.float32)
    fan[scene.span(0, 4)] = 0
    output = echocfb.cancel(scene.mic + fan, scene.reference, RATE)
    assert ratio_db(fan[scene.span(4)], output[scene.span(4)]) < 6


@pytest.mark.parametrize("seed", range(2))
def test_headphones_that_are_plugged_in_end_the_echo_until_they_come_out(seed):
    scene = make_scene(seed, seconds=34, near_talk=((10, 16),))
    mic = scene.mic.copy()
    mic[scene.span(6, 30)] -= scene.echo[scene.span(6, 30)]
    output = echocfb.cancel(mic, scene.reference, RATE)
    np.testing.assert_array_equal(output[scene.span(11, 16)], mic[scene.span(11, 16)])
    assert min(scene.erle_db(output, 1, 6), scene.erle_db(output, 31)) > 30


def test_a_loudspeaker_that_is_only_turned_down_is_still_cancelled():
    scene = make_scene(0, seconds=26, noise_dbfs=-85)
    mic = scene.mic.copy()
    mic[scene.span(6)] -= 0.97 * scene.echo[scene.span(6)]
    output = echocfb.cancel(mic, scene.reference, RATE)
    assert ratio_db(mic[scene.span(8)], output[scene.span(8)]) > 20


def test_hindsight_holds_no_more_after_ten_minutes_than_after_one():
    times, sound, sizes = EchoTimes(0.1, 0.02), np.ones((300, 1), np.float32), []
    stats = [[echocfb.EchoCanceller(RATE).stats]] * 10
    for second in range(600):
        times.add(sound, sound, sound, stats)
        if second >= HINDSIGHT_S:
            times.decide(10 * (second - HINDSIGHT_S + 1), [])
        sizes.append(len(pickle.dumps(times)))
    assert sizes[-1] <= sizes[60] + 8


def unbroken_playback(lead_s=0.0, saturation=np.inf):
    """Of noise, whose echo has a steady floor and bass down to 0 Hz."""
    scene = scene_with(0, seconds=10)
    played = signal.lfilter([0.02], [1, -0.9], np.random.default_rng(0).standard_normal(len(scene.mic)))
    played[: round(lead_s * RATE)] = 0
    echo = signal.oaconvolve(played - played**3 / (3 * saturation**2), scene.echo_path)[: len(played)]
    return (0.05 * echo / echo.std() + scene.noise).astype(np.float32), played.astype(np.float32), scene


@pytest.mark.parametrize("lead_s", [0, 1])
def test_what_a_distorting_loudspeaker_leaves_of_unbroken_playback_is_not_kept_as_room_tone(lead_s):
    mic, reference, scene = unbroken_playback(lead_s, saturation=0.15)
    output, span = echocfb.cancel(mic, reference, RATE), scene.span(4, 9.5)
    if lead_s:
        assert ratio_db(output[span], scene.noise[span]) == pytest.approx(0, abs=3)
    else:  # the room is never heard alone
        assert ratio_db(output[span], streamed(mic, reference, RATE)[span]) < 1


def test_an_echo_of_the_lowest_bass_is_no_louder_than_in_a_streams_linear_output():
    mic, reference, scene = unbroken_playback()
    output, stream = (cancel(mic, reference, RATE, suppress=False) for cancel in (echocfb.cancel, streamed))
    assert ratio_db(output[scene.span(4, 9.5)], stream[scene.span(4, 9.5)]) < 1


@pytest.mark.parametrize("sample_rate", [8000, 16000])
def test_room_tone_keeps_its_level_when_playback_fills_the_file(sample_rate):
    scene = scene_with(1, sample_rate=sample_rate, seconds=7)
    output = cancelled(scene)
    for span in map(scene.span, range(7), range(1, 8)):
        assert ratio_db(output[span], scene.noise[span]) == pytest.approx(0, abs=3)


def with_another_device(seed, jump_s, delay_ms, **settings):
    scene, other = (
        make_scene(seed, seconds=14, **settings),
        make_scene(seed + 9, seconds=1, delay_ms=delay_ms),
    )
    echo = signal.oaconvolve(scene.reference, other.echo_path)[: len(scene.mic)]
    scene.mic[scene.span(jump_s)] += (echo * scene.echo.std() / echo.std() - scene.echo)[scene.span(jump_s)]
    return scene


@pytest.mark.parametrize(("seed", "jump_s", "delay_ms"), [(0, 5.0, 160), (1, 5.4, 300), (2, 5.8, 700)])
def test_the_echo_of_another_device_goes_from_its_first_moment(seed, jump_s, delay_ms):
    scene = with_another_device(seed, jump_s, delay_ms)
    assert scene.erle_db(cancelled(scene), jump_s - 1, jump_s + 3) > 25


@pytest.mark.parametrize("seed", range(3))
def test_a_voice_is_kept_across_a_change_of_device(seed, monkeypatch):
    scene = with_another_device(seed, 5.5, 300, near_talk=((4, 9),))
    output, span = cancelled(scene), scene.span(5, 8)
    assert scene.voice_loss_db(output, 5, 8) < 1.5
    monkeypatch.setattr("echocfb.files.changes.LEAST_STRETCH_S", np.inf)
    relearning = cancelled(scene)
    assert (
        difference_db(output[span], scene.near[span]) < difference_db(relearning[span], scene.near[span]) - 2
    )


@pytest.mark.parametrize("seed", range(3))
def test_room_tone_gives_way_to_a_faint_voice_but_less_than_in_a_stream(seed):
    def noise_lost_db(near_dbfs):
        scene = make_scene(seed, near_talk=[(5, 12)], near_dbfs=near_dbfs, noise_dbfs=-48)
        noise, outputs = (
            scene.noise[scene.span(6)],
            (cancelled(scene), streamed(scene.mic, scene.reference, RATE)),
        )
        return [-20 * np.log10(output[scene.span(6)] @ noise / (noise @ noise)) for output in outputs]

    faint, clear = noise_lost_db(-44), noise_lost_db(-20)
    assert faint[0] > clear[0]
    for in_file, in_stream in (faint, clear):
        assert in_file < in_stream - 2
