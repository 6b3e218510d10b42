"""`--mix`: both sides once, in time, with no echo and no clipping."""

import json
import os
import shlex
import subprocess
import sys
from itertools import pairwise
from types import SimpleNamespace

import av
import numpy as np
import pytest
import soundfile
from audio_helpers import difference_db, ffmpeg, screen_recording
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from echocfb.cli.main import main
from echocfb.files.alignment.time_map import Piece
from echocfb.files.mix.placing import place_reference
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
SCENE = make_scene(11, seconds=12, far_talk=[(0, 6.5), (10, 12)], near_talk=[(7, 9.5)])
FAR, NEAR = SCENE.span(2, 6), SCENE.span(7, 9.5)


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(mic=SCENE.mic, ref=SCENE.reference)


def write(rate=RATE, **signals):
    for name, samples in signals.items():
        soundfile.write(f"{name}.wav", samples, rate)


def run(arguments):
    result = CliRunner().invoke(main, shlex.split(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def mixed(arguments):
    summary = json.loads(run(f"cancel {arguments} --mix -o out.wav --json"))
    return soundfile.read("out.wav")[0], summary


def found(side, span, mix):
    """How late that stretch of a side is in the mix, in ms, and the level of all else that is there."""
    start = correlate(mix, side[span], "valid").argmax()
    return 1000 * (start - span.start) / RATE, difference_db(mix[start:][: len(side[span])], side[span])


def test_an_audio_output_is_the_cleaned_microphone_and_the_reference():
    mix, summary = mixed("mic.wav ref.wav")
    run("cancel mic.wav ref.wav -o clean.wav")
    assert difference_db(mix, soundfile.read("clean.wav")[0] + SCENE.reference) < -40
    assert found(SCENE.reference, FAR, mix)[1] < -30 and summary["warnings"] == []


@pytest.mark.parametrize("early_s", [-5, 0.5, 5])
def test_a_reference_that_started_apart_sounds_when_its_echo_did(early_s):
    lead = round(abs(early_s) * RATE)
    side, samples = ("ref", SCENE.reference) if early_s > 0 else ("mic", SCENE.mic)
    write(**{side: np.pad(samples, (lead, 0))})
    mix, summary = mixed("mic.wav ref.wav")
    mix = mix[0 if early_s > 0 else lead :]
    lateness_ms, rest_db = found(SCENE.reference, FAR, mix)
    assert lateness_ms == pytest.approx(60, abs=3) and rest_db < -25
    assert found(SCENE.near, NEAR, mix)[0] == pytest.approx(0, abs=0.2)
    assert len(mix) == len(SCENE.mic) and summary["warnings"] == []


def test_a_loopback_without_its_pause_gets_it_back():
    scene = make_scene(12, seconds=24, far_talk=[(0, 9), (15, 24)], near_talk=[(10, 14)])
    write(mic=scene.mic, ref=np.delete(scene.reference, scene.span(9.2, 14.8)))
    mix, _ = mixed("mic.wav ref.wav")
    for span in (scene.span(2, 8.9), scene.span(15.1, 23)):
        lateness_ms, rest_db = found(scene.reference, span, mix)
        assert -1 < lateness_ms < 63 and rest_db < -20


def test_a_reference_with_the_wrong_rate_is_mixed_at_its_true_speed():
    write(24000, ref=SCENE.reference)
    assert found(SCENE.reference, FAR, mixed("mic.wav ref.wav")[0])[1] < -25


def test_sound_from_before_the_microphone_started_is_named():
    write(mic=SCENE.mic[3 * RATE :])
    [warning] = mixed("mic.wav ref.wav")[1]["warnings"]
    assert "of sound in ref.wav is not in the mix" in warning


def test_a_loud_stereo_mix_is_turned_down_whole():
    loud = 0.99 * SCENE.reference / np.abs(SCENE.reference).max()
    write(ref=np.outer(loud, [1, -1]))
    mix, summary = mixed("mic.wav ref.wav")
    assert summary["channels"] == 2 and 20 * np.log10(np.abs(mix).max()) == pytest.approx(-1, abs=0.01)
    side = (mix[:, 0] - mix[:, 1]) / 2
    assert difference_db(side * 0.99 / np.abs(side).max(), loud) < -40


@given(st.floats(-1e-3, 1e-3), st.floats(-600, 600), st.floats(-3, 3))
def test_under_drift_the_reference_sounds_once_and_near_its_echo(drift, first_lag_s, pause_s):
    def lag_s(time_s):
        return first_lag_s + drift * time_s

    edges_s = [-np.inf, *range(1000, 3000, 400), np.inf]
    pieces = [
        Piece(start_s, end_s, lag_s(600 + 400 * number) - 0.6, first_lag_s, is_continued=number > 0)
        for number, (start_s, end_s) in enumerate(pairwise(edges_s))
    ]
    segments = [
        SimpleNamespace(start_s=time_s, end_s=time_s + 20, lag_s=lag_s(time_s), last_lag_s=lag_s(time_s + 20))
        for time_s in range(600, 3000, 20)
    ]
    cuts = place_reference(pieces, segments, 0.1, lambda time_s: time_s + pause_s)
    assert [cut.start_s for cut in cuts] + [np.inf] == [0] + [cut.end_s for cut in cuts]
    for cut in cuts:
        for heard_s in np.clip(np.array([cut.start_s, cut.end_s]) + cut.offset_s, 600, 3000):
            assert abs(cut.offset_s - lag_s(heard_s)) < 0.13


def track(name, number):
    follow = f"aresample={RATE}:async=1:min_hard_comp=0.005:first_pts=0,pan=mono|c0={2**0.5}*c0"
    return np.frombuffer(
        ffmpeg("-i", name, "-map", f"0:a:{number - 1}", "-af", follow, "-f", "f32le", "-"), "f"
    )


@pytest.mark.parametrize(("extension", "options"), [("mkv", "-c:a flac"), ("mp4", "-b:a 96k")])
def test_a_video_plays_the_mix_and_keeps_its_tracks(extension, options):
    write(mic=SCENE.mic[RATE : 10 * RATE])
    screen_recording(f"call.{extension}", "ref.wav", "-itsoffset 1 mic.wav", seconds=12, options=options)
    assert (
        json.loads(run(f"cancel call.{extension} --mic-track 2 --mix -o out.{extension} --json"))["warnings"]
        == []
    )
    with av.open(f"out.{extension}") as video:
        assert [stream.type for stream in video.streams] == ["video", "audio", "audio", "audio"]
        assert [stream.disposition.value for stream in video.streams.audio] == [1, 0, 0]
    mix = track(f"out.{extension}", 1)
    for span in (SCENE.span(3, 6), SCENE.span(10.5, 11.9)):  # the second is after the microphone's end
        lateness_ms, rest_db = found(SCENE.reference, span, mix)
        assert abs(lateness_ms) < 2 and rest_db < -18
    assert abs(found(SCENE.near, NEAR, mix)[0]) < 2
    assert SCENE.erle_db(np.pad(track(f"out.{extension}", 3), (0, 3 * RATE))[: len(SCENE.mic)], 4.5, 6.5) > 25


@pytest.mark.parametrize(
    ("first", "echoes"),
    [
        (0.2 * SCENE.mic + SCENE.reference, True),
        (SCENE.reference, False),
    ],
    ids=["a mix with a faint microphone", "the desktop again"],
)
def test_a_default_track_that_still_echoes_is_named_unless_a_mix_takes_its_place(first, echoes):
    write(first=first)
    options = "-c:a aac -aac_coder fast -metadata:s:a:0 title=Mix"
    screen_recording("obs.mkv", "first.wav", "ref.wav", "mic.wav", seconds=12, options=options)
    command = "cancel obs.mkv --mic-track 3 --reference-track 2 --json -o out.mkv"
    warnings = json.loads(run(command))["warnings"]
    assert ["still echoes" in text and '1 "Mix"' in text for text in warnings] == [True] * echoes
    if echoes:
        assert json.loads(run(f"{command} --mix"))["warnings"] == []


def test_cleaning_a_video_does_not_load_scipy_which_takes_40_mb():
    write(first=SCENE.mic + SCENE.reference)
    screen_recording("obs.mkv", "first.wav", "ref.wav", "mic.wav", seconds=12, options="-c:a flac")
    flags = "-X importtime -m echocfb cancel obs.mkv --mic-track 3 --reference-track 2 -o out.mkv"
    command = [sys.executable, *flags.split()]
    subprocess.run(command, capture_output=True, check=True)  # Compiling may load it.
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "still echoes" in log and "scipy" not in log


def test_a_batch_mixes_and_does_not_resume_from_a_run_that_did_not():
    os.mkdir("in")
    for side in ("mic", "ref"):
        os.rename(f"{side}.wav", f"in/a_{side}.wav")
    run("batch in -o out")
    assert "1 cleaned" in run("batch in -o out --mix")
    assert found(SCENE.reference, FAR, soundfile.read("out/a_cancelled.wav")[0])[1] < -30
    assert "1 already done" in run("batch in -o out --mix")
