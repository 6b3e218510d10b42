import csv
import json

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from matplotlib.image import imread

from echocfb import EchoCanceller
from echocfb.cli.main import main
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.evaluation.scenes import make_scene
from echocfb.study.log import plot, session
from echocfb.study.log.lanes import Lanes
from echocfb.study.log.recorder import Recorder

NOISE_PAIR = (SAMPLES / "noise_mic.wav", SAMPLES / "noise_reference.wav")
NOISE_PATH = ("--echo-path", SAMPLES / "noise_path.wav")
TRANSIENT = ("--components", "lms", "--tail-ms", 8, "--steps", "0.1,0.01", "--supervisor", "convex:step=5e5")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cancel(*arguments):
    return CliRunner().invoke(main, ["cancel", "-o", "out.wav", *map(str, arguments)], catch_exceptions=False)


def study(*arguments):
    """The log's columns, with NaN for an empty cell, and the summary."""
    outcome = cancel(*arguments, "--log", "run.csv", "--json")
    assert outcome.exit_code == 0, outcome.stderr
    with open("run.csv") as file:
        names, *rows = csv.reader(file)
    columns = {
        name: np.array(cells if name == "emse_kind" else [float(cell or "nan") for cell in cells])
        for name, cells in zip(names, zip(*rows, strict=True), strict=True)
    }
    return columns, json.loads(outcome.stdout)["study"]


def write(rate=16000, **signals):
    for name, samples in signals.items():
        soundfile.write(f"{name}.wav", samples, rate, "FLOAT")
    return [f"{name}.wav" for name in signals]


def rows_db(signal, rate=16000):
    return 10 * np.log10(np.mean(signal.reshape(-1, round(rate / 10)).astype(float) ** 2, axis=1))


@pytest.mark.parametrize("steps", [(), ("--steps", 0.3), ("--steps", "0.6,0.3,0.1")])
@pytest.mark.parametrize("components", ["lms", "nlms"])
def test_the_emse_settles_on_theorem_1(components, steps):
    log, summary = study(*NOISE_PAIR, *NOISE_PATH, "--components", components, "--tail-ms", 8, *steps)
    assert summary["emse_kind"] == "exact"
    assert summary["emse_db"] == pytest.approx(summary["theorem1_emse_db"], abs=1)
    assert np.abs(log["linear_erle_db"] - log["theorem1_erle_db"])[-15:].max() < 0.5
    assert np.isnan(log["kalman_emse_db"]).all()


@pytest.mark.parametrize("topology", ["feedback", "independent"])
def test_the_emse_follows_theorem_2_from_the_start(topology):
    log, _ = study(*NOISE_PAIR, *NOISE_PATH, *TRANSIENT, "--topology", topology, "--plot", "run.PNG")
    assert np.abs(log["emse_db"] - log["theorem2_emse_db"]).mean() < 1
    assert log["equivalent_step"] == pytest.approx(0.01 + 0.09 * log["mixing_weight"], rel=1e-3)
    with open("run.PNG", "rb") as image:
        assert image.read(4) == b"\x89PNG"


def test_the_log_agrees_with_the_output_and_does_not_change_it():
    options = ("--components", "nlms", "--tail-ms", 8, "--no-suppress")
    cancel(*NOISE_PAIR, *options)
    unlogged = soundfile.read("out.wav")[0]
    log, _ = study(*NOISE_PAIR, *NOISE_PATH, *options)
    output, mic, reference, path = (
        soundfile.read(name)[0] for name in ("out.wav", *NOISE_PAIR, NOISE_PATH[1])
    )
    noise = mic - np.convolve(reference, path)[: len(mic)]
    assert np.array_equal(output, unlogged)
    assert log["time_s"] == pytest.approx(np.arange(1, 61) / 10)
    assert log["erle_db"] == pytest.approx(rows_db(mic) - rows_db(output), abs=0.02)
    assert log["emse_db"] == pytest.approx(rows_db(output - noise), abs=0.05)
    assert (log["error_1_db"] > log["error_2_db"])[20:].all()


@pytest.mark.parametrize("rate", [11025, 16000])
def test_kalman_gets_an_exact_emse_and_a_prediction_but_no_theorem(rate):
    scene = make_scene(1, sample_rate=rate, seconds=10, near_talk=[(8, 10)])
    mic, reference, echo = write(rate, mic=scene.mic, reference=scene.reference, echo=scene.echo)
    log, summary = study(mic, reference, "--echo", echo)
    assert np.isnan(log["theorem1_emse_db"]).all() and np.isnan(log["theorem2_emse_db"]).all()
    assert any("do not cover kalman" in note for note in summary["notes"])
    # A misaligned or unfiltered local voice would show up in the EMSE.
    assert summary["emse_db"] < log["noise_db"][-20:].max() - 20
    assert np.abs(log["kalman_emse_db"] - log["emse_db"])[10:].mean() < 1.5
    assert np.abs(log["kalman_erle_db"] - log["linear_erle_db"])[10:].mean() < 1
    assert summary["diagnosis"] == []
    assert np.median((log["error_2_db"] - log["emse_db"])[40:80]) == pytest.approx(0, abs=3)
    assert (log["linear_erle_db"] < log["noise_limit_erle_db"] + 0.5).all()
    assert log["delay_ms"][-1] == pytest.approx(60, abs=1)


def test_without_the_truth_the_emse_is_a_marked_estimate():
    scene = make_scene(2, seconds=10, far_talk=[(0, 4), (6, 10)], noise_dbfs=-60)
    mic, reference, echo = write(mic=scene.mic, reference=scene.reference, echo=scene.echo[: 8 * 16000])
    exact, summary = study(mic, reference, "--echo", echo)
    estimated, _ = study(mic, reference)
    assert set(estimated["emse_kind"]) == {"estimate"}
    assert list(exact["emse_kind"][79:81]) == ["exact", "estimate"]
    assert any("ends at 8.0 s" in note for note in summary["notes"])
    assert np.nanmedian(np.abs(estimated["emse_db"] - exact["emse_db"])[:40]) < 1


@pytest.mark.parametrize("components", ["kalman", "nlms"])
def test_where_nothing_plays_there_is_no_emse_and_no_prediction(components):
    scene = make_scene(3, seconds=8, far_talk=[(0, 4)], near_talk=[(5, 8)], dither_dbfs=-75, delay_ms=330)
    log, summary = study(*write(mic=scene.mic, reference=scene.reference), "--components", components)
    predictor = "kalman" if components == "kalman" else "theorem1"
    for name in ("emse_db", "noise_limit_erle_db", f"{predictor}_emse_db", f"{predictor}_erle_db"):
        assert np.isnan(log[name][50:]).all() and not np.isnan(log[name][20:43]).any()
    assert not np.isnan(log["erle_db"]).any()
    assert summary["emse_db"] < rows_db(scene.near)[50:].max() - 15


def test_the_plot_shows_the_signals_in_step_and_cuts_the_prediction_short(monkeypatch):
    drawn, draw = [], plot.draw_recording
    monkeypatch.setattr(plot, "draw_recording", lambda *parts: (drawn.extend(parts), draw(*parts)))
    monkeypatch.setattr(session, "PLOTTED_FORECAST_S", 2)
    scene = make_scene(3, seconds=4, far_talk=[(0, 2)], near_talk=[(3, 4)])
    outcome = cancel(*write(mic=scene.mic, reference=scene.reference), "--plot", "run.png")
    assert "prediction stops at 2 s" in outcome.stdout
    lanes = drawn[0]
    for overview, name in ((lanes.mic, "mic"), (lanes.reference, "reference"), (lanes.output, "out")):
        highest = soundfile.read(f"{name}.wav")[0].reshape(500, -1).max(axis=1)
        assert overview.extremes()[1][:500] == pytest.approx(np.maximum(highest, 0), abs=1e-6)
    removed_db = 20 * np.log10(lanes.removed.levels(100) / lanes.mic.levels(100) + 1e-9)
    assert np.median(removed_db[125:250]) > -1 and np.median(removed_db[380:]) < -20
    assert not lanes.unexplained().any() and imread("run.png").mean() > 0.85


def test_the_plot_marks_a_voice_that_went_while_nothing_played():
    scene = make_scene(3, seconds=4, far_talk=[(0, 2)], near_talk=[(3, 4)])
    lanes = Lanes(16000, 0)
    lanes.add(scene.mic[:, None], scene.reference[:, None], 0.01 * scene.mic[:, None])
    lanes.finish(0.06)
    marked_s = lanes.mic.edges_s[:-1][lanes.unexplained()]
    assert marked_s.min() > 2.9 and len(marked_s) * lanes.mic.edges_s[1] > 0.4


def test_the_log_is_of_the_output_that_is_written():
    scene = make_scene(3, seconds=7, far_talk=[(0, 2)], near_talk=[(3, 7)])
    log, _ = study(*write(mic=scene.mic, reference=scene.reference))
    mic, output = (
        np.sum(soundfile.read(name)[0].reshape(70, -1) ** 2, axis=1) for name in ("mic.wav", "out.wav")
    )
    assert log["erle_db"] == pytest.approx(10 * np.log10(mic / output), abs=0.01)


def test_a_recording_shorter_than_a_row_is_drawn():
    log, _ = study(*write(mic=np.full(9, 0.1), reference=np.full(9, 0.1)), "--plot", "run.pdf")
    assert list(log["time_s"]) == [0.1]


@pytest.mark.parametrize("lag_samples", [800, 28000])
def test_a_path_with_a_bulk_delay_is_followed(lag_samples):
    mic, reference, path = (soundfile.read(name)[0] for name in (*NOISE_PAIR, NOISE_PATH[1]))
    names = write(mic=np.pad(mic, (lag_samples, 0)), reference=reference, path=np.pad(path, (lag_samples, 0)))
    log, summary = study(*names[:2], "--echo-path", names[2], "--components", "nlms", "--tail-ms", 16)
    assert summary["emse_db"] == pytest.approx(summary["theorem1_emse_db"], abs=1)
    assert log["delay_ms"][-1] == pytest.approx(lag_samples / 16, abs=2)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (("--components", "nlms", "--topology", "leakage"), "feedback topology"),
        (("--components", "lms", "--supervisor", "vss"), "VSS-LMS"),
        (("--components", "lms", "--steps", "5,0.1"), "unstable"),
        (("--components", "nlms", "--supervisor", "affine", "--steps", "0.5,0.1"), "does not apply"),
    ],
)
def test_a_theorem_that_does_not_apply_is_left_out_with_the_reason(options, reason):
    log, summary = study(*NOISE_PAIR, "--tail-ms", 8, *options)
    assert np.isnan(log["theorem1_emse_db"]).all()
    assert any("Theorem 1" in note and reason in note for note in summary["notes"])


@pytest.mark.parametrize("components", ["kalman", "nlms"])
def test_digital_silence_is_logged_and_drawn(components):
    pair = write(mic=np.zeros(8000), reference=np.zeros(8000))
    log, _ = study(*pair, "--components", components, "--plot", "run.svg")
    assert np.array_equal(log["erle_db"], np.zeros(5))


@pytest.mark.parametrize("components", ["kalman", "nlms"])
def test_the_recorder_carries_on_after_a_reset(components):
    mic, reference = (soundfile.read(name, dtype="float32", always_2d=True)[0] for name in NOISE_PAIR)
    canceller = EchoCanceller(16000, components=components, tail_ms=32)
    recorder = Recorder(canceller, lambda: 0, None)
    recorder.process(mic[:30000], reference[:30000])
    canceller.reset()
    canceller.process(mic[999:30000], reference[999:30000])
    recorder.process(mic[30000:], reference[30000:])
    rows = recorder.rows()
    assert (10 * np.log10(rows["mic"] / rows["error_2"])[15:] > 15).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--echo", "mono.wav", "--echo-path", "mono.wav"), "not both"),
        (("--echo", "absent.wav"), "absent.wav"),
        (("--echo", "stereo.wav"), "2 channels"),
        (("--echo-path", "stereo.wav"), "one for each"),
        (("--echo-path", "slow.wav"), "8000 Hz"),
        (("--echo-path", "nan.wav"), "NaN"),
        (("--plot", "run.txt"), ".png"),
        (("--log", "absent/run.csv"), "folder does not exist"),
        (("--log", "out.wav"), "refusing"),
        (("--log", "mono.wav", "--echo", "mono.wav"), "refusing"),
        (("--log", "-"), "names of files"),
    ],
)
def test_a_bad_request_names_its_cause_and_writes_nothing(tmp_path, options, cause):
    inputs = write(mono=np.ones(9), stereo=np.ones((9, 2)), nan=np.full(9, np.nan)) + write(
        8000, slow=np.ones(9)
    )
    outcome = cancel(*NOISE_PAIR, *options)
    assert outcome.exit_code == 1
    assert cause in outcome.stderr
    assert {path.name for path in tmp_path.iterdir()} == set(inputs)
