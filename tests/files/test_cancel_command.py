import io
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr
from audio_helpers import COMMAND, assert_cancelled_as_a_stream, ffmpeg
from click.testing import CliRunner

from echocfb import EchoCanceller
from echocfb.cli import progress
from echocfb.cli.main import main
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
SCENE = make_scene(11, seconds=9)


@pytest.fixture(autouse=True, scope="module")
def compiled_kernels():
    EchoCanceller(RATE)  # the first compile announces itself on standard error, which these tests read


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
    monkeypatch.chdir(tmp_path)
    soundfile.write("mic.wav", SCENE.mic, RATE, "FLOAT")
    soundfile.write("ref.wav", SCENE.reference, RATE, "FLOAT")


def cancel(*arguments):
    return CliRunner().invoke(main, ["cancel", *arguments], catch_exceptions=False)


def summary_of(*arguments):
    result = cancel("--json", "--no-suppress", "-o", "out.wav", *arguments)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def removed_db(*arguments):
    assert summary_of(*arguments)["warnings"] == []
    return SCENE.erle_db(soundfile.read("out.wav")[0], 5, 8.5)


def test_the_echo_goes_as_from_a_stream_and_names_are_printed_as_they_are():
    name = "[bold]Café au lait [1].WAV"
    result = cancel("mic.wav", "ref.wav", "-o", name)
    assert (result.exit_code, result.stderr) == (0, "")
    assert name in result.stdout and "Echo removed" in result.stdout
    assert_cancelled_as_a_stream(soundfile.read(name, dtype="float32")[0], SCENE.mic, SCENE.reference, RATE)


def test_logging_does_not_change_the_output():
    assert "study" in summary_of("mic.wav", "ref.wav", "--log", "run.csv")
    output = soundfile.read("out.wav", dtype="float32")[0]
    assert_cancelled_as_a_stream(output, SCENE.mic, SCENE.reference, RATE, suppress=False)
    assert os.path.getsize("run.csv")


def test_the_summary_gives_the_delay_between_the_files():
    soundfile.write("late.wav", np.pad(SCENE.reference, (RATE, 0)), RATE)
    summary = summary_of("mic.wav", "late.wav")
    assert summary["delay_ms"] == pytest.approx(-940, abs=3)
    assert summary["erle_db"] == pytest.approx(SCENE.erle_db(soundfile.read("out.wav")[0]), abs=0.2)
    assert (summary["duration_s"], summary["sample_rate"], summary["warnings"]) == (9, RATE, [])


@pytest.mark.parametrize(("rate", "channels", "seconds"), [(44100, 1, 8.6), (96000, 1, 14), (16000, 2, 9)])
def test_a_reference_of_another_rate_length_or_channel_count(rate, channels, seconds):
    reference = soxr.resample(np.pad(SCENE.reference, (0, 5 * RATE)), RATE, rate)[: round(seconds * rate)]
    soundfile.write("other.flac", np.tile(reference[:, None], channels), rate)
    assert removed_db("mic.wav", "other.flac") > max(removed_db("mic.wav", "ref.wav") - 2, 15)


def test_an_mp3_reference_that_decodes_after_its_echo():
    ffmpeg("-i", "ref.wav", "-b:a", "160k", "-write_xing", "0", "ref.mp3")
    assert removed_db("mic.wav", "ref.mp3") > 15


def test_the_output_has_the_microphones_rate_channels_length_and_format():
    mic = np.outer(soxr.resample(SCENE.mic, RATE, 96000)[:-7], [1, -0.5])
    soundfile.write("high.wav", mic, 96000, "PCM_24")
    summary_of("high.wav", "ref.wav")
    output, rate = soundfile.read("out.wav")
    assert (rate, output.shape, soundfile.info("out.wav").subtype) == (96000, mic.shape, "PCM_24")
    assert np.all(np.sum(output[5 * rate :] ** 2, axis=0) < 0.03 * np.sum(mic[5 * rate :] ** 2, axis=0))


@pytest.mark.parametrize(
    "arguments",
    ["--reference-channel 1", "--mic-channel 2", "both.wav --mic-channel 2 --reference-channel 1"],
)
def test_one_file_that_holds_both(arguments):
    soundfile.write("both.wav", np.column_stack([SCENE.reference, SCENE.mic]), RATE, "FLOAT")
    assert removed_db("both.wav", *arguments.split()) == removed_db("mic.wav", "ref.wav")


def test_standard_input_and_output_with_a_late_reference():
    both = io.BytesIO()
    late = np.pad(SCENE.reference, (RATE, 0))[:-RATE]
    soundfile.write(both, np.column_stack([SCENE.mic, late]), RATE, format="WAV")
    arguments = ["cancel", "-", "--reference-channel", "2", "-o", "-", "--json"]
    run = subprocess.run([*COMMAND, *arguments], input=both.getvalue(), capture_output=True, check=True)
    output = soundfile.read(io.BytesIO(run.stdout))[0]
    assert len(output) == len(SCENE.mic) and SCENE.erle_db(output, 5, 8) > 15
    assert json.loads(run.stderr)["warnings"] == []


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("ref.wav mic.wav", "look swapped"),
        ("mic.wav silent.wav", "reference is silent"),
        ("silent.wav ref.wav", "microphone is silent"),
        ("mic.wav unrelated.wav", "no echo found"),
        ("mic.wav unrelated.wav --delay-ms 50", "no echo found"),
        ("mic.wav ref.wav --delay-ms 300", "before the fixed delay"),
        ("mic.wav ref.wav --delay-ms 0 --tail-ms 40", "after the fixed delay"),
        ("cut.wav ref.wav", "truncated"),
        ("mic.wav nan.wav", "NaN"),
    ],
)
def test_warnings(tmp_path, arguments, warning):
    soundfile.write("silent.wav", np.random.default_rng(0).integers(-1, 2, 9 * RATE, np.int16), RATE)
    soundfile.write("unrelated.wav", make_scene(12, seconds=9).reference[::-1], RATE)
    soundfile.write("nan.wav", np.append(SCENE.reference, np.nan), RATE, "FLOAT")
    (tmp_path / "cut.wav").write_bytes((tmp_path / "mic.wav").read_bytes()[:400_000])
    result = cancel(*arguments.split(), "-o", "out.wav")
    assert result.exit_code == 0 and os.path.exists("out.wav")
    assert result.stderr.count("\n") == 1 and warning in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.wav ref.wav", "cannot read missing.wav: No such file"),
        (". ref.wav", "Is a directory"),
        ("mic.wav none.wav", "none.wav holds no audio"),
        ("mic.wav mic.wav", "cannot be both"),
        ("wide.wav", "--reference-channel"),
        ("wide.wav --reference-channel 21", "are 1 to 20"),
        ("wide.wav --reference-channel 1 --mic-channel 1,2", "cannot be both"),
        ("wide.wav ref.wav", "limit is 16"),
        ("mic.wav wide.wav", "limit is 8"),
        ("mic.wav ref.wav --tail-ms 1e9", "tail_ms"),
        ("mic.wav ref.wav --delay-ms nan", "delay_ms"),
        ("mic.wav ref.wav -o ./ref.wav", "also an input"),
        ("mic.wav ref.wav --removed mic.wav", "also an input"),
        ("mic.wav ref.wav --removed out.wav", "also another output"),
        ("mic.wav ref.wav --removed gone.txt", "must end in"),
        ("mic.wav ref.wav --log mic.wav", "also an input"),
        ("mic.wav ref.wav --log out.wav", "also another output"),
        ("mic.wav ref.wav --echo out.wav", "also an input"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(tmp_path, arguments, cause):
    soundfile.write("none.wav", np.zeros(0), RATE)
    soundfile.write("wide.wav", np.zeros((9, 20)), RATE)
    (tmp_path / "out.wav").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = cancel("-o", "out.wav", *arguments.split())
    assert result.exit_code == 1
    assert result.stderr.count("\n") == 1 and cause in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_the_earlier_output(tmp_path, number):
    (tmp_path / "out.wav").write_text("earlier")
    with subprocess.Popen(
        [*COMMAND, "cancel", "-", "ref.wav", "-o", "out.wav"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as run:
        run.stdin.write((tmp_path / "mic.wav").read_bytes()[:-99])  # it then waits for the rest
        while not list(tmp_path.glob(".*.part")) and run.poll() is None:
            time.sleep(0.01)
        run.send_signal(number)
        assert run.wait(60) == 128 + number
        assert b"Traceback" not in run.stderr.read()
    assert sorted(os.listdir()) == ["mic.wav", "out.wav", "ref.wav"]
    assert (tmp_path / "out.wav").read_text() == "earlier"


@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_long_job_shows_progress(monkeypatch, capsys, on_terminal):
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0)
    monkeypatch.setattr(progress, "BAR_AFTER_S", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    monkeypatch.setenv("TERM", "xterm")
    main(["cancel", "mic.wav", "ref.wav", "-o", "out.wav"], standalone_mode=False)
    assert " of 9 s" in capsys.readouterr().err


def test_memory_does_not_grow_with_the_length():
    def peak_bytes(repeats):
        both = np.tile(np.column_stack([SCENE.mic, SCENE.reference])[::2], (repeats, 1))
        soundfile.write("long.wav", both, RATE // 2)
        tracemalloc.start()
        summary_of("long.wav", "--reference-channel", "2")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(1)  # loads the kernels
    assert peak_bytes(48) < 1.1 * peak_bytes(24)


def test_help_imports_neither_numba_nor_scipy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "cancel" in run.stdout and "batch" in run.stdout
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "click" in imported and not imported & {"numba", "scipy"}
