import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from audio_helpers import ffmpeg, screen_recording
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.files.atomic import replacing
from echocfb.files.batch import folder
from echocfb.files.batch.journal import JOURNAL_NAME
from echocfb.files.batch.pairs import find_pairs
from echocfb.files.batch.report import defuse
from echocfb.files.batch.workers import run_jobs
from echocfb.study.evaluation.scenes import make_scene

SCENE = make_scene(21, sample_rate=8000, seconds=6)


@pytest.fixture(autouse=True)
def pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    add_pair("in/a_mic.wav", "in/a_lpb.wav")
    add_pair("in/day 1/é [2]/MIC.FLAC", "in/day 1/é [2]/ref.wav")


def add_pair(mic, reference):
    os.makedirs(os.path.dirname(mic), exist_ok=True)
    soundfile.write(mic, SCENE.mic, 8000)
    soundfile.write(reference, SCENE.reference, 8000)


def batch(*arguments):
    return CliRunner().invoke(main, ["batch", "in", "-o", "out", "-j1", *arguments], catch_exceptions=False)


def rows():
    with open("out/summary.csv", encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def test_workers_clean_both_namings_and_go_past_bad_pairs():
    add_pair("in/0broken_mic.wav", "in/0broken_lpb.wav")
    Path("in/0broken_lpb.wav").write_text("not audio")
    add_pair("in/lonely_mic.wav", "in/other.wav")
    result = batch("-j2")
    assert result.exit_code == 1 and "2 cleaned, 0 already done, 2 failed" in result.stdout
    assert "not audio" in rows()["0broken"]["message"] and "no reference" in rows()["lonely"]["message"]
    for name, output in (("a", "out/a_cancelled.wav"), ("day 1/é [2]", "out/day 1/é [2]/cancelled.flac")):
        assert (rows()[name]["status"], rows()[name]["output"]) == ("ok", output)
        assert float(rows()[name]["delay_ms"]) == pytest.approx(60, abs=3)
        assert SCENE.erle_db(soundfile.read(output)[0], 3) > 15


@pytest.mark.parametrize(
    ("change", "flags", "redone"),
    [
        (lambda: None, [], 0),
        (lambda: Path("out", JOURNAL_NAME).write_text(Path("out", JOURNAL_NAME).read_text()[:-9]), [], 1),
        (lambda: os.remove("out/a_cancelled.wav"), [], 1),
        (lambda: os.utime("out/a_cancelled.wav", (1, 1)), [], 1),
        (lambda: os.utime("in/a_lpb.wav", (1, 1)), [], 1),
        (lambda: None, ["--tail-ms", "128"], 2),
        (lambda: None, ["--force"], 2),
    ],
)
def test_a_second_run_redoes_only_what_changed(change, flags, redone):
    batch()
    change()
    result = batch(*flags)
    assert result.exit_code == 0 and f"{redone} cleaned, {2 - redone} already done" in result.stdout
    assert [float(row["erle_db"]) > 5 for row in rows().values()] == [True, True]


def test_an_interrupted_run_reports_and_resumes(monkeypatch):
    cancel_files = folder.cancel_files

    def interrupted_at_the_second(mic, *arguments, **keywords):
        if mic.name == "MIC.FLAC":
            raise KeyboardInterrupt
        return cancel_files(mic, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(folder, "cancel_files", interrupted_at_the_second)
        assert batch().exit_code == 130
    assert [row["status"] for row in rows().values()] == ["ok", "pending"]
    assert "1 cleaned, 1 already done" in batch().stdout


def test_results_inside_the_input_folder_are_not_taken_for_input():
    batch("-o", "in")
    assert "0 cleaned, 2 already done, 0 failed" in batch("-o", "in").stdout


def test_bad_options_fail_once_before_any_work():
    result = batch("--strength", "7")
    assert result.exit_code == 1 and result.stderr.count("\n") == 1 and not os.path.exists("out")


def test_a_name_cannot_become_a_formula():
    add_pair("in/=1+2_mic.wav", "in/=1+2_lpb.wav")
    soundfile.write("in/=1+2_lpb.wav", np.pad(SCENE.reference, (8000, 0)), 8000)
    batch()
    assert rows()["'=1+2"]["delay_ms"].startswith("-9")  # numbers stay numbers


@given(st.text("=+-@;\t\r\n \"'a", max_size=6))
def test_no_cell_starts_a_formula_under_any_separator(text):
    defused = defuse(text)
    assert defused.replace("'", "") == text.replace("'", "")
    for separator in ",;\t\n":
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in defused.split(separator))


def test_only_audio_with_a_role_counts_and_ambiguity_is_named():
    for name in ("._a_mic.wav", "a_mic.txt", "dynamic.wav", "b_mic.wav", "b_mic.mp3", "b_ref.wav"):
        Path("in", name).touch()
    os.symlink(".", "in/loop")
    problems = {pair.name: pair.problem for pair in find_pairs(Path("in"))}
    assert "more than one microphone" in problems.pop("b")
    assert problems == {"a": None, "day 1/é [2]": None}


def test_a_folder_without_pairs_says_what_was_expected():
    os.mkdir("empty")
    with pytest.raises(EchoCfbError, match=r"NAME_mic\.wav"):
        find_pairs(Path("empty"))


def reciprocal_unless_negative(number):
    if number < 0:
        os._exit(7)
    return 1 / number


def test_a_worker_that_dies_costs_only_its_own_job():
    results = dict(run_jobs(reciprocal_unless_negative, [-1, 0, 2, 4], 2))
    assert "exit code 7" in str(results.pop(-1)) and "ZeroDivisionError" in str(results.pop(0))
    assert results == {2: 0.5, 4: 0.25}


def test_every_format_counts_and_the_rest_is_counted():
    for extension in ("mkv", "mov", "3gp", "ts"):
        for side, source in (("mic", "in/a_mic.wav"), ("ref", "in/a_lpb.wav")):
            ffmpeg("-i", source, "-c:a", "aac", f"in/{extension}_{side}.{extension}")
    ffmpeg("-i", "in/a_mic.wav", "in/a_mic.mkv")  # what a_mic.wav was taken from
    Path("in/a_mic.json").write_text("{}")
    result = batch()
    assert "2 files passed over" in result.stdout and "6 cleaned, 0 already done, 0 failed" in result.stdout
    assert all(float(row["erle_db"]) > 10 for row in rows().values())


def test_recordings_that_hold_both_sides_in_tracks():
    for name in ("call.mkv", "call.mp4", "team mic.mov"):
        screen_recording(f"in/{name}", "in/a_lpb.wav", "in/a_mic.wav", seconds=6)
    for path in [*Path("in").glob("a_*"), *Path("in").glob("*/*/*")]:
        path.unlink()
    assert "3 cleaned" in batch("--mic-track", "2").stdout
    outputs = ["call.mkv_cancelled.mkv", "call.mp4_cancelled.mp4", "team mic_cancelled.mov"]
    assert [row["output"] for row in rows().values()] == [f"out/{name}" for name in outputs]
    assert all(float(row["erle_db"]) > 10 for row in rows().values())
    assert "3 already done" in batch("--mic-track", "2").stdout
    assert "3 cleaned" in batch("--mic-track", "1").stdout


def test_recordings_that_hold_both_sides_in_channels():
    os.mkdir("both")
    soundfile.write("both/call.flac", np.column_stack([SCENE.mic, SCENE.reference]), 8000)
    for counts in ("1 cleaned, 0 already done, 0 failed", "0 cleaned, 1 already done, 0 failed"):
        result = CliRunner().invoke(main, ["batch", "both", "-o", "both", "--reference-channel", "2"])
        assert result.stdout.startswith(counts)
    assert SCENE.erle_db(soundfile.read("both/call_cancelled.flac")[0], 3) > 15


def test_channels_chosen_for_pairs_do_not_draw_in_other_files():
    soundfile.write("in/a_target.wav", SCENE.near, 8000)
    result = batch("--mic-channel", "1")
    assert "1 file passed over" in result.stdout and "2 cleaned, 0 already done, 0 failed" in result.stdout


def test_only_the_partial_files_of_its_own_outputs_are_removed():
    os.mkdir("out")
    with replacing("out/another.wav") as file:
        batch()
        file.write(b"still being written")
    assert Path("out/another.wav").read_bytes() == b"still being written"


@pytest.mark.parametrize("flags", [[], ["--tail-ms", "128"]])
def test_an_output_that_was_edited_is_kept_unless_forced_and_the_rest_go_on(flags):
    batch()
    os.truncate("out/a_cancelled.wav", 999)
    add_pair("in/new_mic.wav", "in/new_lpb.wav")
    result = batch(*flags)
    assert result.exit_code == 1 and "has changed since" in result.stderr and "--force" in result.stderr
    assert [row["status"] for row in rows().values()] == ["failed", "ok", "ok"]
    assert os.path.getsize("out/a_cancelled.wav") == 999
    assert "3 cleaned" in batch("--force").stdout and os.path.getsize("out/a_cancelled.wav") > 999


def test_the_users_own_file_in_an_outputs_place_is_kept():
    os.mkdir("out")
    Path("out/a_cancelled.wav").write_text("mine")
    assert "1 cleaned, 0 already done, 1 failed" in batch().stdout
    assert Path("out/a_cancelled.wav").read_text() == "mine"


@pytest.mark.parametrize("has_run", [False, True])
def test_a_summary_with_the_users_notes_stops_the_run_before_any_work(has_run):
    batch() if has_run else os.mkdir("out")
    with open("out/summary.csv", "a") as file:
        file.write("my notes")
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}
    result = batch("--tail-ms", "128")
    assert result.exit_code == 1 and "refusing to overwrite out/summary.csv" in result.stderr
    assert {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")} == before
    assert batch("--force").exit_code == 0 and len(rows()) == 2


def test_not_even_force_replaces_the_input_of_another_pair():
    add_pair("out/a_cancelled.wav", "in/b_lpb.wav")
    os.symlink("../out/a_cancelled.wav", "in/b_mic.wav")
    before = Path("in/b_mic.wav").read_bytes()
    assert "also an input" in batch("--force").stderr and Path("in/b_mic.wav").read_bytes() == before


@pytest.fixture
def released_run(tmp_path, monkeypatch):
    """released/batch is what release 2815064 left after `echocfb batch in -o out --strength 0.7`."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "released/batch", tmp_path / "released"))
    for line in Path("out", JOURNAL_NAME).read_text().split("\n")[1:]:
        entry = json.loads(line)
        output_states, inputs = json.loads(entry["fingerprint"])
        name = entry["output"].removesuffix("_cancelled.wav")
        paths = [Path("out", entry["output"]), *sorted(Path("in").glob(f"{name}_*"), reverse=True)]
        for path, (_, modified_ns) in zip(paths, output_states + json.loads(inputs)[0], strict=True):
            os.utime(path, ns=(modified_ns, modified_ns))  # git keeps no times


def test_a_released_run_is_resumed(released_run):
    released_rows = rows()
    assert "0 cleaned, 2 already done, 0 failed" in batch("--strength", "0.7").stdout
    assert rows() == released_rows


def test_a_released_run_is_redone_with_other_flags_but_for_what_was_edited(released_run):
    os.truncate("out/b_cancelled.wav", 999)
    assert "1 cleaned, 0 already done, 1 failed" in batch().stdout
    assert rows()["b"]["status"] == "failed" and os.path.getsize("out/b_cancelled.wav") == 999


@pytest.mark.parametrize(
    ("old", "new"), [("-1.1,,1", "-1.1,keep,1"), ("0.2,,1", "0.2,,1,keep"), ("a,ok", "a,good")]
)
def test_a_released_summary_that_was_edited_is_kept(released_run, old, new):
    Path("out/summary.csv").write_text(Path("out/summary.csv").read_text().replace(old, new))
    assert batch("--strength", "0.7").exit_code == 1 and new in Path("out/summary.csv").read_text()
