import json
import shutil
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from echocfb.cli.eval import MAX_RUNS
from echocfb.cli.main import main
from echocfb.combination.topology import INDEPENDENT
from echocfb.engine import block_engine
from echocfb.study.evaluation import kalman_ensemble, suite
from echocfb.study.evaluation.baseline import read_baseline
from echocfb.study.evaluation.paper import ensemble
from echocfb.study.evaluation.paper.system import System
from echocfb.study.evaluation.samples import SAMPLES
from echocfb.study.evaluation.verdicts import Verdict
from echocfb.study.log import expected_pairs

RELEASED_BASELINE = Path(__file__).parents[2] / "released/baseline-2815064.json"


def run(*arguments):
    return CliRunner().invoke(main, ["eval", *map(str, arguments)], catch_exceptions=False)


def results_of(outcome):
    return json.loads(outcome.stdout)["results"]


def failures(outcome):
    return [result["check"] for result in results_of(outcome) if not result["passed"]]


def break_the_kernel(monkeypatch, damage):
    build = ensemble.make_transversal

    def build_damaged(**settings):
        state = build(**settings)
        damage(state)
        return state

    monkeypatch.setattr(ensemble, "make_transversal", build_damaged)


@pytest.fixture(scope="module")
def baseline_record(tmp_path_factory):
    path = tmp_path_factory.mktemp("baseline") / "saved.json"
    assert run("I", "--runs", 10, "--seed", 4, "--save-baseline", path).exit_code == 0
    return path.read_text()


def test_the_topologies_pass_and_each_check_is_printed():
    outcome = run("a")
    assert outcome.exit_code == 0
    assert outcome.stdout.split()[:4] == ["verdict", "measured", "predicted", "tolerance"]
    assert "All 11 checks hold." in outcome.stdout


def test_it_fails_without_feedback(monkeypatch):
    break_the_kernel(monkeypatch, lambda state: setattr(state, "topology", INDEPENDENT))
    outcome = run("A", "--json")
    assert outcome.exit_code == 1
    assert {f"{name}: EMSE over 400-600" for name in ("leakage", "handover", "feedback")} <= {
        *failures(outcome)
    }
    assert not any(check.startswith("independent") for check in failures(outcome))


def test_it_fails_when_the_supervisor_climbs_its_gradient(monkeypatch):
    break_the_kernel(
        monkeypatch, lambda state: setattr(state.supervisors[0], "step", -state.supervisors[0].step)
    )
    outcome = run("A", "I", "--json", "--runs", 100)
    assert outcome.exit_code == 1
    assert {"feedback: settled EMSE", "L = 80: settled EMSE"} <= set(failures(outcome))


def test_an_acoustic_check_fails_without_the_kalman_pairs_feedback(monkeypatch):
    assert "feedback" in suite.select(["acoustic"])
    assert run("feedback").exit_code == 0
    build = block_engine.KalmanPair
    monkeypatch.setattr(
        block_engine, "KalmanPair", lambda **given: build(**given | {"topology": "independent"})
    )
    assert run("feedback").exit_code == 1


def test_the_kalman_scenario_fails_if_the_recursion_forgets_the_noise(monkeypatch, tmp_path):
    assert "kalman" in suite.select(suite.DEFAULT_SELECTION)
    monkeypatch.setattr(kalman_ensemble, "RUNS", 1)
    monkeypatch.setattr(kalman_ensemble, "CONDITIONS", kalman_ensemble.CONDITIONS[:1])
    assert run("kalman", "--plots", tmp_path).exit_code == 0
    assert (tmp_path / "kalman.png").read_bytes().startswith(b"\x89PNG")
    step = expected_pairs.kalman_step
    monkeypatch.setattr(
        expected_pairs,
        "kalman_step",
        lambda *given, noise_power, **signals: step(*given, noise_power=0 * noise_power, **signals),
    )
    assert len(failures(run("kalman", "--json"))) == 5


def test_too_many_runs_are_refused_with_the_limit():
    outcome = run("A", "--runs", MAX_RUNS + 1)
    assert outcome.exit_code == 2
    assert str(MAX_RUNS) in outcome.stderr


def test_theorem_1_holds_for_nlms():
    assert run("nlms", "--runs", 100).exit_code == 0


def test_the_seed_alone_decides_the_result(monkeypatch):
    first = results_of(run("I", "--json", "--runs", 60))
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    assert results_of(run("I", "--json", "--runs", 60)) == first
    assert results_of(run("I", "--json", "--runs", 60, "--seed", 1)) != first


@pytest.mark.parametrize("independent", [False, True])
def test_the_simulated_input_has_the_stated_covariance(independent):
    system = System(4, 1e-2, 100_000, correlation=0.7, independent=independent)
    inputs = system.draw(np.random.default_rng(0)).reference
    regressors = inputs if independent else np.lib.stride_tricks.sliding_window_view(inputs[:, 0], 4)
    assert np.abs(np.cov(regressors.T) - system.covariance).max() < 0.03


def test_each_kind_of_figure_is_drawn(tmp_path):
    run("D", "E", "G", "I", "--runs", 3, "--plots", tmp_path / "new")
    images = sorted((tmp_path / "new").glob("[!.]*"))
    assert [image.name for image in images] == ["D.png", "E.png", "G.png", "I.png"]
    assert all(image.read_bytes().startswith(b"\x89PNG") for image in images)


def test_an_acoustic_scene_runs_through_the_default_canceller():
    outcome = run("silent-reference/16000", "--json")
    assert outcome.exit_code == 0
    assert {result["source"] for result in results_of(outcome)} == {"requirement"}


@pytest.mark.parametrize("bound", ["within", "at least", "at most"])
def test_nan_never_passes(bound):
    assert not Verdict("A", "check", float("nan"), 0, 1, "reference", bound).passed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_baseline_repeats_its_own_run(baseline_record, tmp_path, encoding):
    (tmp_path / "saved.json").write_text(baseline_record, encoding)
    outcome = run("--baseline", tmp_path / "saved.json", "--json")
    compared = [result for result in results_of(outcome) if result["source"] == "baseline"]
    assert outcome.exit_code == 0
    assert len(compared) == 2
    assert all(result["measured"] == pytest.approx(result["predicted"], abs=1e-3) for result in compared)


def test_a_baseline_of_the_first_release_opens_whole_and_compares(tmp_path):
    saved = json.loads(RELEASED_BASELINE.read_text())
    outcome = run("--baseline", RELEASED_BASELINE, "--json")
    compared = [result for result in results_of(outcome) if result["source"] == "baseline"]
    assert outcome.exit_code == 0
    assert [(result["check"], result["predicted"]) for result in compared] == [
        (result["check"], result["measured"]) for result in saved["results"]
    ]
    # That release had no limit on the runs.
    (tmp_path / "long.json").write_text(json.dumps(saved | {"runs": 5 * MAX_RUNS}))
    wanted = replace(read_baseline(RELEASED_BASELINE).plan, runs=5 * MAX_RUNS)
    assert read_baseline(tmp_path / "long.json").plan == wanted


def test_a_baseline_catches_a_change_that_the_gates_allow(baseline_record, tmp_path, monkeypatch):
    (tmp_path / "saved.json").write_text(baseline_record)
    break_the_kernel(monkeypatch, lambda state: setattr(state, "steps", state.steps * 1.05))
    outcome = run("--baseline", tmp_path / "saved.json", "--json")
    assert outcome.exit_code == 1
    assert {result["source"] for result in results_of(outcome) if not result["passed"]} == {"baseline"}


def test_a_baseline_moves_with_its_recordings_and_misses_a_lost_one(tmp_path):
    (tmp_path / "old/calls").mkdir(parents=True)
    for pair in ("one", "two"):
        for side in ("mic", "reference"):
            shutil.copy(SAMPLES / f"noise_{side}.wav", tmp_path / f"old/calls/{pair}_{side}.wav")
    saved = run(
        "recordings", "--recordings", tmp_path / "old/calls", "--save-baseline", tmp_path / "old/b.json"
    )
    assert saved.exit_code == 0
    moved = (tmp_path / "old").rename(tmp_path / "new")
    for lost in (moved / "calls").glob("two_*"):
        lost.unlink()
    outcome = run("--baseline", moved / "b.json", "--json")
    assert failures(outcome) == ["two: ERLE (missing)", "two: linear ERLE (missing)"]
    assert all(result["measured"] > 10 for result in results_of(outcome) if result["passed"])


@pytest.mark.parametrize(("saved_form", "form_on_disk"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_a_baseline_finds_its_recordings_however_accents_are_stored(tmp_path, saved_form, form_on_disk):
    folder = tmp_path / unicodedata.normalize(form_on_disk, "réunions")
    folder.mkdir()
    for side in ("mic", "reference"):
        name = unicodedata.normalize(form_on_disk, f"café_{side}.wav")
        shutil.copy(SAMPLES / f"noise_{side}.wav", folder / name)
    path = tmp_path / "b.json"
    run("recordings", "--recordings", folder, "--save-baseline", path)
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False)
    path.write_text(unicodedata.normalize(saved_form, text), "utf-8")
    outcome = run("--baseline", path, "--json")
    assert outcome.exit_code == 0
    assert sum(result["source"] == "baseline" for result in results_of(outcome)) == 2


@pytest.mark.parametrize("selection", [(), ("A",)])
@pytest.mark.parametrize("misspelt", ["barge-im", "Barge-in", "delay", "paper", "A "])
def test_a_baseline_with_a_misspelt_scenario_is_refused(baseline_record, tmp_path, misspelt, selection):
    record = json.loads(baseline_record)
    record["results"][-1]["scenario"] = misspelt
    (tmp_path / "saved.json").write_text(json.dumps(record))
    outcome = run("--baseline", tmp_path / "saved.json", *selection)
    assert outcome.exit_code == 1 and f"no scenario {misspelt!r}" in outcome.stderr


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("{", "", "not JSON"),
        ("echocfb-baseline", "other", "not a baseline"),
        ('"format_version": 1', '"format_version": 2', "format version is 2"),
        ('"seed": 4', '"seed": -4', "seed must be"),
        ('"runs": 10', '"runs": Infinity', "runs must be"),
        ('"runs": 10', '"runs": 1e15', "runs must be at most"),
        ('"measured": ', '"measured": NaN, "was": ', "finite"),
        ('"measured"', '"value"', "measured must be a number"),
        ('"results": [', '"results": [], "was": [', "no results"),
        ('"scenario": "I"', '"scenario": "Z"', "no scenario 'Z'"),
    ],
)
def test_a_damaged_baseline_is_refused_with_the_cause(baseline_record, tmp_path, old, new, cause):
    (tmp_path / "saved.json").write_text(baseline_record.replace(old, new))
    outcome = run("--baseline", tmp_path / "saved.json")
    assert outcome.exit_code == 1
    assert cause in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Z"], "--list"),
        (["--plots", "saved.json"], "is a file"),
        (["recordings"], "needs --recordings"),
        (["--baseline", "absent.json"], "absent.json"),
        (["--baseline", "saved.json", "--seed", 5], "saved with"),
        (["--baseline", "saved.json", "B"], "none of these"),
        (["--save-baseline", "absent/new.json"], "folder does not exist"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(baseline_record, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "saved.json").write_text(baseline_record)
    outcome = run(*arguments)
    assert (outcome.exit_code, outcome.stdout) == (1, "")
    assert cause in outcome.stderr
