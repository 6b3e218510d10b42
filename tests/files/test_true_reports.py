"""Each figure of a summary is true of the whole recording or absent, and what was removed can be heard."""

import json
import os
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import soundfile
from audio_helpers import read_whole, screen_recording
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from echocfb.cli.main import main
from echocfb.files.gaps import ReferenceGaps
from echocfb.files.tally import CALLS_PER_S, Tally
from echocfb.stats import Stats
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

RATE = 8000
SURE = Stats(45.0, 30.0, 60.0, 0.0, 0.5, "cancelling", 1.0)  # of a canceller that sees nothing wrong


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def scene_with(seconds=16, **keywords):
    return make_scene(2, sample_rate=RATE, seconds=seconds, **keywords)


def run(arguments):
    result = CliRunner().invoke(main, arguments.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def cancel(mic, reference, flags="--json", subtype="FLOAT"):
    soundfile.write("mic.wav", mic, RATE, subtype)
    soundfile.write("ref.wav", reference, RATE, subtype)
    printed = run(f"cancel mic.wav ref.wav -o out.wav {flags}")
    return json.loads(printed) if "--json" in flags else printed


def silenced(samples, start_s, end_s):
    samples = samples.copy()
    samples[round(start_s * RATE) : round(end_s * RATE)] = 0
    return samples


def tally_of(mic, reference, output, stats=SURE):
    tally = Tally(RATE, 0)
    for start in range(0, len(mic), RATE):
        sides = (side[start : start + RATE, None] for side in (mic, reference, output))
        tally.add(*sides, [stats] * CALLS_PER_S, 0)
    return tally


@pytest.mark.parametrize(
    ("fault", "cause", "times_s"),
    [
        (lambda reference: reference[: 12 * RATE], "ends early", (12, 24)),
        (lambda reference: silenced(reference, 12, 24), "ends early", (12, 24)),
        (lambda reference: reference[12 * RATE :], "starts late", (0, 12)),
        (lambda reference: silenced(reference, 0, 12), "starts late", (0, 12)),
        (lambda reference: np.delete(reference, np.s_[6 * RATE : 11 * RATE]), "has a gap", (6, 11)),
        (lambda reference: silenced(reference, 6, 11), "has a gap", (6, 11)),
    ],
)
def test_a_missing_reference_counts_against_the_figure_and_gets_its_times(fault, cause, times_s):
    scene = scene_with(seconds=24)
    summary = cancel(scene.mic, fault(scene.reference))
    true_db = ratio_db(scene.mic, soundfile.read("out.wav")[0])
    assert true_db < 10 and summary["overall_db"] == pytest.approx(true_db, abs=0.1)
    assert summary["erle_db"] == pytest.approx(true_db, abs=0.5)
    assert summary["far_only_erle_db"] is None and "missing" in summary["absent"]["far_only_erle_db"]
    [warning] = summary["warnings"]
    assert f"ref.wav {cause}" in warning
    assert tuple(map(int, re.findall(r"0:(\d\d)", warning))) == pytest.approx(times_s, abs=1)


@pytest.mark.parametrize(
    ("turns", "reference_s"),
    [
        ({"far_talk": ((0, 4), (8, 12)), "near_talk": ((4, 8), (12, 16))}, 16),
        ({"far_talk": ((0, 8),), "near_talk": ((8.5, 16),)}, 16),
        ({"far_talk": ((0, 8),)}, 8.5),
    ],
)
def test_a_pause_is_no_gap_nor_is_a_reference_that_ends_with_the_playback(turns, reference_s):
    scene = scene_with(**turns)
    summary = cancel(scene.mic, scene.reference[: round(reference_s * RATE)])
    assert summary["warnings"] == [] and summary["far_only_erle_db"] > 20 and summary["absent"] == {}


def test_playback_that_a_barge_in_cuts_off_is_no_gap():
    scene = scene_with(near_talk=((5, 10),))
    mic = silenced(scene.echo, 6.06, 11.06) + scene.near + scene.noise
    assert cancel(mic, silenced(scene.reference, 6, 11))["warnings"] == []


@given(st.lists(st.integers(0, 4 * RATE), max_size=5), st.integers(1, 2))
def test_silences_are_found_wherever_the_blocks_end(cuts, channels):
    reference = np.tile(silenced(np.ones(4 * RATE, np.float32), 1, 2.5)[:, None], channels)
    gaps = ReferenceGaps(RATE)
    list(gaps.watched(iter(np.split(reference, sorted(cuts)))))
    assert [tuple(vars(silence).values()) for silence in gaps._silences] == [(1, 2.5, 1, 1)]


def test_echo_that_the_canceller_takes_for_a_voice_still_counts():
    scene = scene_with()
    output = np.where(np.arange(16 * RATE) < 8 * RATE, 0.01 * scene.mic, scene.mic)
    tally = tally_of(scene.mic, scene.reference, output)
    assert tally.far_only([]).db < 6
    assert tally.kept_echo.spans == [pytest.approx((8, 16), abs=2)]


@pytest.mark.parametrize("reference_holds_it", [False, True])
def test_a_local_voice_is_not_reported_as_echo(reference_holds_it):
    scene = scene_with(near_talk=((0, 16),))
    reference = scene.reference + reference_holds_it * np.roll(scene.near, 80)
    tally = tally_of(scene.mic, reference, scene.near)
    assert tally.kept_echo.spans == [] and tally_of(scene.near, reference, scene.near).kept_echo.spans == []


def test_a_voice_counts_as_kept_only_if_the_output_has_it_whatever_the_canceller_says():
    voice = scene_with(near_talk=((0, 16),)).near
    stats = replace(SURE, status="voice in reference")
    assert tally_of(voice, voice, voice, stats).verdict_on_voice([(0, 16)]) == "that voice was kept"
    verdict = tally_of(voice, voice, silenced(voice, 5, 7), stats).verdict_on_voice([(0, 16)])
    assert "kept" not in verdict and 0.5 < float(verdict.split()[0]) <= 2
    assert "kept" not in tally_of(voice, voice, silenced(voice, 5, 7), stats).verdict_on_voice([(8, 16)])


@pytest.mark.parametrize(
    ("gains", "flags", "reason"),
    [((1, 0), "", "never plays"), ((1, 1), "--no-suppress", "it is off"), ((0, 1), "", "no echo was found")],
)
def test_every_figure_that_is_absent_has_a_reason(gains, flags, reason):
    scene = scene_with(seconds=4)
    sides = gains[0] * scene.echo + scene.noise, gains[1] * scene.reference
    summary = cancel(*sides, f"--json {flags}")
    assert {key for key, value in summary.items() if value is None} == set(summary["absent"])
    assert reason in summary["absent"]["far_only_erle_db"] and reason in cancel(*sides, flags)


def test_a_delay_that_changes_is_given_as_a_range():
    scene = scene_with(delay_step=(8, 100))
    assert re.search(r"Delay: 16\d ms at the end \(6\d to 16\d ms", cancel(scene.mic, scene.reference, ""))


@pytest.mark.parametrize(
    ("subtype", "output", "removed"),
    [
        ("PCM_16", "out.wav", "r.wav"),
        ("PCM_16", "out.flac", "r.flac"),
        ("PCM_24", "out.aiff", "r.wav"),
        ("ULAW", "out.wav", "r.wav"),
    ],
)
def test_the_output_and_what_was_removed_add_up_to_the_input(subtype, output, removed):
    scene = scene_with(seconds=4.01, near_talk=((2, 4),))
    cancel(np.outer(scene.mic, [1, -0.5]), scene.reference, f"-o {output} --removed {removed}", subtype)
    mic, clean, gone = (soundfile.read(name)[0] for name in ("mic.wav", output, removed))
    np.testing.assert_array_equal(clean + gone, mic)
    assert ratio_db(scene.echo[RATE : 2 * RATE], gone[RATE : 2 * RATE, 0]) == pytest.approx(0, abs=1)


def test_what_was_removed_from_a_pipe_and_with_a_mix():
    scene = scene_with(seconds=4)
    cancel(scene.mic, scene.reference, "--removed r.wav")
    with open("mic.wav", "rb") as file:
        arguments = ["cancel", "-", "ref.wav", "--mix", "-o", "mix.wav", "--removed", "piped.wav"]
        assert CliRunner().invoke(main, arguments, input=file.read()).exit_code == 0
    np.testing.assert_array_equal(soundfile.read("piped.wav")[0], soundfile.read("r.wav")[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "removed"),
    [
        ("a.wav b.flac", ["a.wav", "b.flac"]),
        ("both.wav", ["both.wav"]),
        ("talk.mkv", ["talk.mkv.track1.wav", "talk.mkv.track2.wav"]),
    ],
)
def test_debleed_writes_what_it_removed(inputs, removed):
    scene = scene_with(seconds=6, far_talk=((0, 3),), near_talk=((3, 6),), delay_ms=3, echo_dbfs=-40)
    mics = scene.mic, scene.reference + 0.2 * np.roll(scene.near, 24)
    for name, samples in (("a.wav", mics[0]), ("b.flac", mics[1]), ("both.wav", np.column_stack(mics))):
        soundfile.write(name, samples, RATE)
    screen_recording("talk.mkv", "a.wav", "b.flac", seconds=6, options="-c:a flac")
    run(f"debleed {inputs} -o out --removed gone")
    assert sorted(name for name in os.listdir("gone") if name[0] != ".") == removed
    for name, gone in zip(inputs.split(), removed, strict=False):
        mic, clean, gone = (read_whole(path)[0] for path in (name, f"out/{name}", f"gone/{gone}"))
        assert np.abs(gone).max() > 0.003 and np.abs(clean + gone - mic).max() <= 2**-15 * (
            name == "talk.mkv"
        )
