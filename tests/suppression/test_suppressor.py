import numpy as np
import pytest
from streaming import cancelled

from echocfb import EchoCanceller
from echocfb.compiled import kernel, zeros
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene
from echocfb.suppression.background import Background, apply_gains


def test_strength_trades_the_voice_against_the_echo():
    scene = make_scene(seconds=12, near_talk=[(9, 12)], loudspeaker_clip=0.3, noise_dbfs=-55)
    outputs = [cancelled(scene, strength=strength) for strength in (0, 0.5, 1)]
    assert np.all(np.diff([scene.erle_db(output, 4, 9) for output in outputs]) > 3)
    assert np.all(np.diff([scene.voice_loss_db(output, 9) for output in outputs]) > 0)


@pytest.mark.parametrize("sample_rate", [16000, 48000])
def test_at_strength_0_the_background_keeps_its_level_under_the_echo(sample_rate):
    scene = make_scene(sample_rate=sample_rate, seconds=12, far_talk=[(0, 9)], noise_dbfs=-50)
    output = cancelled(scene, strength=0)
    assert ratio_db(output[scene.span(5, 9)], output[scene.span(10.5)]) == pytest.approx(0, abs=2)


def test_a_lowered_background_comes_back_after_a_long_silence():
    scene = make_scene(seconds=75, far_talk=[(0, 6)], noise_dbfs=-50)
    output = cancelled(scene)
    assert scene.erle_db(output, 10, 30) > 10
    assert scene.erle_db(output, 70, 74) == pytest.approx(0, abs=0.05)


def test_any_local_sound_passes_once_the_far_end_is_silent():
    scene = make_scene(seconds=9, far_talk=[(0, 6)])
    span = scene.span(7.5, 8)
    scene.mic[span] += np.random.default_rng(0).normal(0, 0.02, 8000)
    assert scene.erle_db(cancelled(scene), 7.5, 8) < 0.5


def test_it_also_serves_the_per_sample_filters():
    scene = make_scene(seconds=10, near_talk=[(8, 10)])
    output = cancelled(scene, components="nlms", tail_ms=128)
    assert scene.erle_db(output, 4, 8) > 25 and scene.voice_loss_db(output, 8) < 4


# The search for an echo takes 3 s, and the background must not step back at once after it.
@pytest.mark.parametrize(("reference_dbfs", "from_s"), [(-90, 0), (-50, 5), (-20, 5)])
def test_a_reference_with_no_echo_leaves_any_sound_untouched(reference_dbfs, from_s):
    mic, reference = np.random.default_rng(0).standard_normal((2, 8 * 16000))
    mic, reference = mic / 20, reference * 10 ** (reference_dbfs / 20)
    output = EchoCanceller(16000).process(mic, reference)[from_s * 16000 :]
    untouched = EchoCanceller(16000).process(mic, 0 * reference)[from_s * 16000 :]
    assert ratio_db(untouched, output - untouched) > 40


def test_the_first_words_are_suppressed_after_a_long_stretch_of_line_noise():
    scene = make_scene(seconds=10, far_talk=[(8, 10)], dither_dbfs=-65)
    assert scene.erle_db(cancelled(scene), 8) > 20


@kernel
def fill(background, gains, powers, spectrum):
    apply_gains(background, gains, 0.0, 1.0, powers, spectrum)


def test_comfort_noise_puts_back_no_more_than_was_taken_when_the_background_is_overestimated():
    background, spectrum = Background(128, strength=0, noise_loss=2), zeros(2, 128)
    background.noise.least[:], background.comfort_powers[:], spectrum[0] = 100, 100, 1
    fill(background, zeros(128) + 0.5, zeros(128) + 1, spectrum)
    comfort = spectrum - [[0.5], [0]]
    assert np.sum(comfort**2) / 2 == pytest.approx(0.75 * 128, rel=0.01)


@pytest.mark.parametrize(("opening_s", "opening_db"), [(0.1, -200), (0.4, -200), (1.0, -200), (0.7, -30)])
def test_the_comfort_noise_does_not_jump_after_a_microphone_that_opens_quietly(opening_s, opening_db):
    scene = make_scene(seconds=10, noise_dbfs=-48)
    scene.mic[scene.span(0, opening_s)] *= 10 ** (opening_db / 20)
    quarters = cancelled(scene, strength=0)[scene.span(2)].reshape(-1, 25, 160)
    levels_db = 10 * np.log10(np.median(np.mean(quarters**2, axis=2), axis=1))
    assert np.diff(levels_db).max() < 5
    assert levels_db[-1] == pytest.approx(-48, abs=4)


@pytest.mark.parametrize("seed", range(3))
def test_a_voice_as_faint_as_the_noise_is_kept_and_the_echo_goes_again_after_it(seed):
    scene, silent = (
        make_scene(seed, seconds=16, near_talk=turns, near_dbfs=-44, noise_dbfs=-44)
        for turns in ([(6, 10)], ())
    )
    output = cancelled(scene)
    assert scene.voice_loss_db(output, 6, 10) < 3
    assert scene.erle_db(output, 13) > silent.erle_db(cancelled(silent), 13) - 3


@pytest.mark.parametrize("seed", range(2))
def test_a_loud_echo_is_not_spared_as_a_local_sound_after_a_faint_one(seed):
    scene = make_scene(seed, seconds=12, echo_dbfs=-50, noise_dbfs=-80)
    scene.mic[scene.span(6)] += 15 * scene.echo[scene.span(6)]
    assert scene.erle_db(cancelled(scene), 8) > 25


@pytest.mark.parametrize("sample_rate", [8000, 16000, 44100, 48000])
def test_a_held_bass_note_keeps_its_level_and_phase_and_only_an_offset_goes(sample_rate):
    time_s = np.arange(4 * sample_rate) / sample_rate
    bass = sum(np.sin(2 * np.pi * hz * time_s) for hz in (55, 110, 220)) / 10
    canceller = EchoCanceller(sample_rate)
    output = canceller.process(bass + 0.2, 0 * bass)[canceller.latency_samples :]
    assert ratio_db(bass[-sample_rate:], (output - bass[: len(output)])[-sample_rate:]) > 23


def test_rumble_stays_out_of_a_voice_and_its_pauses():
    scene = make_scene(seconds=9, far_talk=(), near_talk=[(0, 3), (6, 9)], noise_dbfs=-90)
    rumble = 1e-3 * np.sin(2 * np.pi * 20 * np.arange(len(scene.mic)) / scene.sample_rate)
    scene.mic[:] += rumble
    assert scene.erle_db(cancelled(scene), 4, 6) > 12


@pytest.mark.parametrize("seed", range(2))
def test_comfort_noise_is_not_learned_from_an_echo_that_ends_a_silent_opening(seed):
    scene = make_scene(seed, seconds=3, far_talk=[(0.5, 3)], noise_dbfs=-75)
    scene.mic[scene.span(0, 0.5)] = 0
    assert scene.erle_db(cancelled(scene), 0.75, 1.5) > 40


@pytest.mark.parametrize("seed", range(2))
def test_no_echo_is_given_back_once_a_loud_voice_has_ended(seed):
    scene = make_scene(
        seed, seconds=6, near_talk=[(2, 4)], echo_dbfs=-48, noise_dbfs=-80, dry=("near", "echo")
    )
    output, linear = cancelled(scene, strength=0), cancelled(scene, suppress=False)
    assert ratio_db(output[scene.span(4.2, 5.5)], linear[scene.span(4.2, 5.5)]) < 1
