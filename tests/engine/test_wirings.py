"""However the two voices reach the two tracks, the local one is kept."""

import numpy as np
import pytest
from scipy import signal

import echocfb
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene
from echocfb.study.evaluation.wirings import Route, Wiring, draw_wiring, run_wiring

pytestmark = pytest.mark.slow
RATE = 16000


@pytest.mark.parametrize("seed", range(16))
def test_the_voice_is_kept_and_an_echo_with_evidence_goes(seed):
    wiring = draw_wiring(np.random.default_rng(seed), turns=4)
    for outcome in filter(None, run_wiring(wiring, seed)):
        assert outcome.loss_db < 6, wiring.describe()
        if wiring.has_plain_echo:
            assert outcome.removed_db > 20, wiring.describe()


def test_a_wiring_that_is_left_out_is_another_with_the_talkers_names_swapped():
    monologue = Wiring("room", None, leak=Route("wire", 3, -6, is_from_track=False))
    assert run_wiring(monologue, 0) == (None, None)
    assert all(run_wiring(Wiring("room", "wire", leak=monologue.leak, turn_s=3), 0))


def through_filter(sound, *design):
    return signal.sosfilt(signal.butter(*design, fs=RATE, output="sos"), sound).astype(np.float32)


def streamed(mic, reference, rate):
    canceller = echocfb.EchoCanceller(rate)
    latency = canceller.latency_samples
    return canceller.process(np.pad(mic, (0, latency)), np.pad(reference, (0, latency)))[latency:]


def late(sound, ms):
    return np.pad(sound, (round(ms * RATE / 1000), 0))[: len(sound)]


@pytest.mark.parametrize("late_ms", [0, 3, 4.9])
def test_a_small_loudspeaker_with_no_room_is_an_echo_even_if_its_reference_is_late(late_ms):
    scene = make_scene(3, seconds=6)
    mic = through_filter(0.3 * scene.reference, 2, (500, 5000), "bandpass") + scene.noise / 10
    reference = late(scene.reference, late_ms)
    for output in (streamed(mic, reference, RATE), echocfb.cancel(mic, reference, RATE)):
        assert ratio_db(mic[3 * RATE :], output[3 * RATE :]) > 24


@pytest.mark.parametrize("low_cut_hz", [80, 150])
def test_a_leak_from_before_the_microphones_low_cut_is_not(low_cut_hz):
    scene = make_scene(3, seconds=6, far_talk=(), near_talk=[(0, 6)])
    mic, reference = through_filter(scene.near, 2, low_cut_hz, "highpass"), late(0.5 * scene.near, 3)
    for output in (streamed(mic + scene.noise, reference, RATE), echocfb.cancel(mic, reference, RATE)):
        assert ratio_db(mic[2 * RATE :], output[2 * RATE :]) < 1


def test_speech_from_before_the_reference_was_recorded_does_not_make_a_leak_a_mix():
    wiring = Wiring("wire", None, leak=Route("wire", 26, -11), turn_s=4, turns=6, reference_later_s=-3.9)
    assert run_wiring(wiring, 0)[1].loss_db < 1


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_opening_does_not_make_a_leak_an_echo(seed):
    wiring = Wiring("wire", None, leak=Route("codec", 2.2, -10), turns=1)
    dry = make_scene(seed, **wiring.scene_settings)
    dry.near[: 3 * RATE] *= 0.01
    scene = wiring.connect(dry)
    assert scene.voice_loss_db(streamed(scene.mic, scene.reference, RATE), 4, 6) < 1


def test_a_stray_peak_does_not_cost_a_played_leak_its_turn():
    leak, echo = Route("room", 3, -6, is_from_track=False), Route("room", 1.1, -14)
    wiring = Wiring("room", "wire", leak, echo, plays_leak=True, turn_s=3, turns=3, mic_gain_db=-10)
    assert run_wiring(wiring, 7)[0].loss_db < 3


def test_a_drier_leak_that_a_late_recorder_puts_first_is_known_by_its_turns():
    leak = Route("wire", 1.3, -1, is_from_track=False)
    wiring = Wiring("room", "wire", leak, turn_s=3.5, turns=6, reference_later_s=-0.3)
    assert run_wiring(wiring, 0)[1].loss_db < 1


@pytest.mark.parametrize(("seed", "channels"), [(0, 2), (1, 2), (2, 2), (0, 3), (1, 3), (2, 4)])
def test_a_bright_mono_voice_that_is_read_as_several_channels_is_kept(seed, channels):
    voice = make_scene(seed, seconds=12, far_talk=(), near_talk=[(0, 12)], dry=("near",)).near
    frames = signal.lfilter([1, -0.9], 1, voice).astype(np.float32).reshape(-1, channels)
    mic, reference = frames[:, 0].copy(), frames[:, 1:].copy()
    canceller = echocfb.EchoCanceller(RATE, reference_channels=channels - 1)
    assert ratio_db(mic, canceller.process(mic, reference)) < 3


@pytest.mark.parametrize("seed", [18, 54])
def test_a_peak_at_the_first_vowels_pitch_does_not_make_a_mono_voice_its_own_echo(seed):
    voice = make_scene(seed, seconds=12, far_talk=(), near_talk=[(0, 12)], dry=("near",)).near
    mic, reference = voice[::2].copy(), voice[1::2].copy()
    assert ratio_db(mic, streamed(mic, reference, RATE)) < 3


@pytest.mark.parametrize("seed", [1, 10, 11, 12, 14])
def test_an_echo_with_no_lag_and_the_level_of_its_reference_is_known_by_its_room(seed):
    scene = make_scene(seed, seconds=8, delay_ms=0)
    output = streamed(scene.mic, scene.reference, RATE)
    assert ratio_db(scene.mic[3 * RATE :], output[3 * RATE :]) > 25


@pytest.mark.parametrize(("seed", "later_samples"), [(0, 0.5), (1, 1), (2, -1.5), (3, -3)])
def test_the_next_microphone_of_an_array_may_be_a_fraction_of_a_sample_away(seed, later_samples):
    scene = make_scene(seed, seconds=6, far_talk=(), near_talk=[(0, 6)], dry=("near",))
    bright = signal.lfilter([1, -1.8, 0.81], 1, signal.lfilter(*signal.butter(8, 3300, fs=RATE), scene.near))
    near, other = (signal.oaconvolve(bright, room)[: len(bright)] for room in scene.rooms[:2])
    turns = np.exp(-2j * np.pi * later_samples * np.fft.rfftfreq(len(near)))
    reference = np.fft.irfft(np.fft.rfft(0.8 * near + 0.3 * other) * turns) + scene.noise[::-1]
    mic = near + scene.noise
    for cancel in (streamed, echocfb.cancel):
        assert ratio_db(near, cancel(mic, reference, RATE)) < 3


@pytest.mark.parametrize("seed", range(3))
def test_a_short_path_with_no_lag_and_the_level_of_its_reference_is_an_echo(seed):
    rng = np.random.default_rng(seed)
    path, reference = rng.normal(size=64) * 0.9 ** np.arange(64), rng.normal(0, 0.05, 4 * RATE)
    mic = signal.lfilter(path / np.linalg.norm(path), 1, reference)
    assert ratio_db(mic[3 * RATE :], streamed(mic, reference, RATE)[3 * RATE :]) > 20


def test_a_leak_in_reach_is_moved_out_of_it_even_if_its_echo_is_beyond():
    leak, echo = Route("wire", 14, -8), Route("codec", 209, 1)
    wiring = Wiring("wire", "wire", leak, echo, plays_leak=True, turn_s=4, turns=6, reference_later_s=-1.15)
    assert run_wiring(wiring, 1)[1].loss_db < 1
