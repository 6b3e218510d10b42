"""The Kalman pair's prediction and diagnosis, on the real canceller."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from echocfb import EchoCanceller, theory
from echocfb.canceller import view_of
from echocfb.study.evaluation.kalman_ensemble import record_scene
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.evaluation.scenes import make_scene
from echocfb.study.log import forecast, probes
from echocfb.study.log.kalman_reader import RUNNING, Beginning, KalmanReader
from echocfb.study.log.log import make_log
from tools.prediction import with_echo


def logged(scene, **options):
    return make_log(record_scene(scene, **options))


def gaps_db(log):
    return log.columns["kalman_emse_db"] - log.columns["emse_db"]


def settled_gap_db(log):
    return log.summary()["kalman_emse_db"] - log.summary()["emse_db"]


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({}, {"topology": "leakage"}),
        ({}, {"topology": "handover"}),
        ({}, {"steps": 0.01}),
        ({"sample_rate": 32000, "stereo": "independent"}, {"reference_channels": 2, "tail_ms": 128}),
    ],
)
def test_told_the_microphone_the_mean_is_the_real_filters(settings, options):
    """So the gains, the leak, the constraints and the feedback are read as the kernel applies them."""
    scene = make_scene(3, seconds=2.5, **settings)
    scene.mic[scene.span(1.5, 1.7)] = 0
    canceller = EchoCanceller(scene.sample_rate, suppress=False, **options)
    reader, size, steps = KalmanReader(view_of(canceller)), view_of(canceller).block_samples, 0
    for start in range(0, len(scene.mic) - size, size):
        canceller.process(scene.mic[start : start + size], scene.reference[start : start + size])
        if not (step := reader.read()):
            continue
        if isinstance(pair := step.pairs[RUNNING], Beginning):
            moments, reference, steps = theory.KalmanMoments.known(pair.coefficients), pair.reference, 0
        else:
            reference, steps = np.concatenate([pair.reference[:, None], reference[:, :-1]], axis=1), steps + 1
            _, moments = theory.kalman_step(
                moments, pair.block, reference=reference, echo=step.mic, noise_power=np.zeros(size)
            )
    real = reader.coefficients()
    assert steps > 150
    assert np.linalg.norm(moments.mean - real) < 1e-3 * np.linalg.norm(real)


@pytest.mark.parametrize(
    "settings", [{"noise_dbfs": -50}, {"noise_dbfs": -70, "drift_ppm": 80}, {"near_talk": [(3, 5)]}]
)
def test_in_a_fixed_room_the_prediction_holds_and_nothing_is_diagnosed(settings):
    log = logged(make_scene(4, seconds=8, **settings))
    assert abs(settled_gap_db(log)) < 2
    assert np.abs(gaps_db(log)[5:]).mean() < 1.5
    assert log.causes == []


def test_it_never_reads_the_error(monkeypatch):
    scene = make_scene(5, seconds=3)
    honest, read_probe, read_pair = logged(scene), probes.BlockProbe.read, KalmanReader.read

    def louder(probe, frames):
        reading = read_probe(probe, frames)
        return reading and replace(reading, linear=reading.linear + 1, component_errors=None)

    def without_error(reader):
        step = read_pair(reader)
        return step and replace(step, error=None)

    monkeypatch.setattr(probes.BlockProbe, "read", louder)
    monkeypatch.setattr(KalmanReader, "read", without_error)
    misled = logged(scene)
    assert misled.summary()["emse_db"] > -1
    assert honest.summary()["kalman_emse_db"] < -35
    assert np.array_equal(misled.columns["kalman_emse_db"], honest.columns["kalman_emse_db"], equal_nan=True)


def test_without_the_true_echo_it_predicts_nearly_the_same():
    scene = make_scene(6, seconds=8, noise_dbfs=-55, near_talk=[(3, 5)])
    blind, exact = logged(scene, echo_is_known=False), logged(scene)
    assert np.abs(blind.columns["kalman_emse_db"] - exact.columns["emse_db"])[5:].mean() < 2
    assert blind.causes == []


@pytest.mark.parametrize("limit", ["FITTED_PLAYBACK_BLOCKS", "MOST_WAITING_BLOCKS"])
def test_it_carries_on_past_the_opening_and_through_a_pause(monkeypatch, limit):
    monkeypatch.setattr(forecast, limit, 400)
    monkeypatch.setattr(forecast, "SPOOL_MEMORY_BYTES", 1000)
    scene = make_scene(7, seconds=12, far_talk=[(0, 3.5), (9, 12)], dither_dbfs=-90, noise_dbfs=-60)
    assert abs(settled_gap_db(logged(scene))) < 2


def test_it_starts_again_when_the_filters_are_replaced():
    log = logged(make_scene(8, seconds=9, delay_step=(4, 80)))
    assert any("replaced or moved at 4." in note for note in log.notes)
    assert abs(settled_gap_db(log)) < 2


@pytest.mark.parametrize("settings", [{"hall_rt60_s": 1.2}, {"second_loudspeaker": (400, 6)}])
def test_it_holds_when_the_tail_grows_or_a_second_echo_is_modelled(settings):
    recorder = record_scene(make_scene(2, seconds=8, **settings))
    log = make_log(recorder)
    assert any(in_use for _, in_use in recorder.probe.view.extensions.values())
    assert abs(settled_gap_db(log)) < 2
    assert log.causes == []


def test_a_microphone_that_is_held_back_stays_aligned():
    log = logged(make_scene(1, seconds=4, near_talk=[(3, 4)]), mic_delay_ms=250)
    assert log.summary()["emse_db"] < -40
    assert abs(settled_gap_db(log)) < 2


def test_a_muted_stretch_does_not_spoil_the_path():
    scene = make_scene(1, seconds=7)
    scene.mic[scene.span(2, 5)] = scene.echo[scene.span(2, 5)] = 0
    log = logged(scene)
    assert log.columns["kalman_emse_db"][30:45].max() < -150
    assert abs(settled_gap_db(log)) < 2


def test_with_no_echo_it_says_so():
    log = logged(make_scene(9, seconds=2, echo_dbfs=-np.inf))
    assert log.summary()["kalman_emse_db"] is None
    assert any("no echo was found" in note for note in log.notes)


@pytest.mark.parametrize(
    ("settings", "cause", "words"),
    [
        ({"room_change_s": 7}, "room changes", "the room is changing"),
        ({"loudspeaker_clip": 0.2}, "distortion", "the loudspeaker distorts"),
    ],
)
def test_a_lasting_gap_is_explained(settings, cause, words):
    log = logged(make_scene(10, seconds=10, **settings))
    assert settled_gap_db(log) < -5
    assert log.summary()["diagnosis"] == [cause]
    assert any(words in line for line in log.summary_lines())


@pytest.mark.parametrize("tail_ms", [256, None])
def test_an_echo_later_than_the_fitted_path_is_put_down_to_the_tail(tail_ms):
    scene = make_scene(11, seconds=10)
    late = np.pad(scene.echo, (24000, 0))[: len(scene.echo)]
    log = logged(with_echo(scene, scene.echo + 0.2 * late), tail_ms=tail_ms)
    assert log.causes == ["short tail"]
    assert ("unset" in log.notes[0]) == (tail_ms is not None) and "try --tail-ms" in log.notes[0]


def test_a_short_tail_is_predicted_and_the_advice_mends_it():
    scene = make_scene(12, seconds=8)
    short = logged(scene, tail_ms=64)
    assert abs(settled_gap_db(short)) < 1
    assert short.causes == ["short tail"]
    advised_ms = int(short.notes[0].split("--tail-ms ")[-1].rstrip("."))
    assert "Leave --tail-ms unset" in short.notes[0]
    for tail_ms in (None, advised_ms):
        assert logged(scene, tail_ms=tail_ms).summary()["emse_db"] < short.summary()["emse_db"] - 6


def test_without_the_true_echo_a_gap_is_reported_but_not_explained():
    scene = make_scene(13, seconds=8, far_talk=[(0, 6)], loudspeaker_clip=0.05)
    log = logged(scene, echo_is_known=False)
    assert log.causes == ["unknown"]
    assert "--echo tells which" in log.notes[0]


def test_cancelling_without_a_log_loads_none_of_it(tmp_path):
    arguments = ["cancel", *(str(SAMPLES / f"noise_{side}.wav") for side in ("mic", "reference"))]
    program = (
        "import sys; from echocfb.cli.main import main;"
        f"main({[*arguments, '-q', '-o', str(tmp_path / 'out.wav')]}, standalone_mode=False);"
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    studies = {name for name in loaded.stdout.split() if name.startswith("echocfb.study.log.")}
    assert studies == {"echocfb.study.log.session"}
