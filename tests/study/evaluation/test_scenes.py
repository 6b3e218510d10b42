import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from echocfb import EchoCfbError
from echocfb.study.evaluation.levels import level_dbfs, ratio_db
from echocfb.study.evaluation.material import Material, read_recordings
from echocfb.study.evaluation.rooms import simulated_room
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.evaluation.scenes import make_scene

ANECHOIC = Material(rooms=[(np.array([0.0, 0.0, 1.0, 0.0]), 16000)])


def lag_samples(scene, start_s, end_s):
    span = scene.span(start_s, end_s)
    echo, reference = scene.echo[span], scene.reference[span]
    return signal.correlation_lags(len(echo), len(reference))[np.argmax(signal.correlate(echo, reference))]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([8000, 11025, 16000, 44100]))
def test_a_scene_is_seeded_and_is_the_sum_of_parts_at_their_levels(seed, sample_rate):
    options = dict(sample_rate=sample_rate, seconds=4, near_talk=[(1, 3)], echo_dbfs=-20, near_dbfs=-32)
    scene = make_scene(seed, **options)
    assert np.array_equal(scene.mic, make_scene(seed, **options).mic)
    assert np.allclose(scene.mic, scene.echo + scene.near + scene.noise, atol=1e-6)
    measured = [level_dbfs(part) for part in (scene.reference, scene.echo, scene.noise)]
    assert measured == pytest.approx([-26, -20, -70], abs=0.7)
    assert level_dbfs(scene.near[scene.span(1, 3)]) == pytest.approx(-32, abs=0.5)


@pytest.mark.parametrize("delay_ms", [-300, 0, 1 / 16, 1250])
def test_the_echo_arrives_after_the_delay(delay_ms):
    assert lag_samples(make_scene(seconds=5, delay_ms=delay_ms, material=ANECHOIC), 0, 5) == delay_ms * 16


def test_the_delay_steps_and_drifts():
    stepped = make_scene(seconds=6, delay_step=(3, -20), material=ANECHOIC)
    assert (lag_samples(stepped, 0, 3), lag_samples(stepped, 3, 6)) == (960, 640)
    drifting = make_scene(seconds=50, drift_ppm=100, material=ANECHOIC)
    assert lag_samples(drifting, 49, 50) == pytest.approx(960 + 79, abs=2)


def test_a_change_of_room_changes_the_echo_from_then_on():
    still, moved = make_scene(seconds=4), make_scene(seconds=4, room_change_s=2)
    assert np.array_equal(still.echo[:32000], moved.echo[:32000])
    assert ratio_db(still.echo[32000:], (still.echo - moved.echo)[32000:]) < 6


def test_speech_fills_the_band_at_high_rates():
    frequency_hz, power = signal.welch(make_scene(sample_rate=48000, seconds=4).reference, 48000)
    assert 10 * np.log10(power[frequency_hz > 14000].sum() / power.sum()) > -45


def test_a_simulated_room_decays_like_a_meeting_room():
    room = simulated_room(np.random.default_rng(0), 16000)
    left_db = [10 * np.log10(np.sum(room[16 * ms :] ** 2)) for ms in (20, 64, 128, 240)]
    assert left_db == pytest.approx([-10, -18, -29, -45], abs=5)


def test_voice_loss_ignores_phase_and_echo_but_counts_attenuation_and_chopping():
    scene = make_scene(seconds=8, near_talk=[(0, 8)])
    high_passed = signal.lfilter(*signal.butter(2, 50, "highpass", fs=16000), scene.near)
    chopped = scene.near * (np.arange(len(scene.near)) // 800 % 2)
    assert scene.voice_loss_db(high_passed) < 0.15
    assert scene.voice_loss_db(scene.near / 2) == pytest.approx(6.02, abs=0.01)
    assert scene.voice_loss_db(scene.near / 2 + scene.echo) == pytest.approx(6, abs=0.7)
    assert scene.voice_loss_db(chopped) > 4
    assert scene.voice_loss_db(scene.echo) > 15


def test_unusable_material_is_refused(tmp_path):
    with pytest.raises(EchoCfbError, match="no WAV"):
        read_recordings(tmp_path)
    with pytest.raises(EchoCfbError, match="two voices"):
        Material(voices=[(np.ones(16000), 16000)])


def test_the_samples_stay_under_two_megabytes():
    assert 0 < sum(path.stat().st_size for path in SAMPLES.rglob("*") if path.is_file()) < 2_000_000


def test_the_echo_is_the_reference_through_the_echo_path():
    scene = make_scene(seconds=3, echo_dbfs=-35)
    rebuilt = signal.oaconvolve(scene.reference, scene.echo_path)[: len(scene.echo)]
    assert ratio_db(scene.echo, scene.echo - rebuilt) > 90
