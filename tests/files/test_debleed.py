"""Each microphone of a conversation, without the others' voices."""

import json
import logging
import os
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
from audio_helpers import ffmpeg, screen_recording
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter1d
from streaming import few_scenes

import echocfb
from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.podcasts import make_podcast, taking_turns

RATE = 8000


@cache
def duet():
    return make_podcast(1, taking_turns(2, 2.5), sample_rate=RATE, gains_db=[0, -20])


def assert_separated(podcast, outputs, removed_db=20):
    for person, output in enumerate(outputs):
        assert podcast.voice_loss_db(person, output) < 2
        assert podcast.bleed_removed_db(person, output) > removed_db


def run(arguments):
    return CliRunner().invoke(main, ["debleed", *arguments.split()], catch_exceptions=False)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", duet().mics[0], RATE, "PCM_24")
    soundfile.write("b.wav", duet().mics[1], RATE, "FLOAT")


@few_scenes(3)
@given(st.integers(0, 999), st.lists(st.floats(-25, 0), min_size=3, max_size=3), st.booleans())
def test_gains_do_not_decide_whose_voice_it_is(seed, gains_db, has_room):
    podcast = make_podcast(seed, taking_turns(3, 2.5), sample_rate=RATE, gains_db=gains_db, has_room=has_room)
    assert_separated(podcast, echocfb.debleed(podcast.mics.T, RATE).T)


def test_bleed_goes_from_under_the_voice_too():
    podcast = duet()
    output = echocfb.debleed(list(podcast.mics), RATE, suppress=False)[0]
    alone = echocfb.cancel(podcast.voices[0], np.zeros(1), RATE, suppress=False)
    both = podcast.talking(0) & podcast.talking(1)
    assert ratio_db((podcast.mics[0] - podcast.voices[0])[both], (output - alone)[both]) > 6


def test_recorders_that_were_started_apart_drift_and_pause():
    podcast = make_podcast(2, taking_turns(2, rounds=4), sample_rate=RATE)
    late = soxr.resample(podcast.mics[1], RATE, RATE * 1.0001, "VHQ")[3 * RATE :]
    paused = slice(round(13.5 * RATE), round(14.5 * RATE))
    first, second = echocfb.debleed([np.delete(podcast.mics[0], paused), late], RATE)
    first = np.insert(first, paused.start, podcast.voices[0, paused])
    second = np.pad(soxr.resample(second, RATE * 1.0001, RATE, "VHQ"), (3 * RATE, 1))[: len(first)]
    assert podcast.voice_loss_db(0, first) < 2 and podcast.bleed_removed_db(0, first) > 20
    for start_s in (6, 18):
        turn = slice(round((start_s + 0.4) * RATE), (start_s + 3) * RATE)
        assert ratio_db(podcast.mics[1, turn], second[turn]) > 20


def test_a_monologue_stays_in_its_own_microphone_however_quiet_that_is():
    podcast = make_podcast(3, [[(0, 8)], []], sample_rate=RATE, gains_db=[-25, 0])
    own, other = echocfb.debleed(list(podcast.mics), RATE)
    assert podcast.voice_loss_db(0, own) < 0.5 and podcast.bleed_removed_db(1, other) > 20


@pytest.mark.parametrize(("is_copy", "warning"), [(False, "no bleed found"), (True, "a copy")])
def test_microphones_that_share_nothing_or_everything_are_kept(caplog, is_copy, warning):
    mics = [duet().voices[0], 0.5 * duet().voices[0] if is_copy else duet().voices[1]]
    with caplog.at_level(logging.WARNING, "echocfb"):
        outputs = echocfb.debleed(mics, RATE)
    assert all(abs(ratio_db(mic, output)) < 0.5 for mic, output in zip(mics, outputs, strict=True))
    assert warning in caplog.text


def test_arrays_keep_their_forms():
    mics = [(duet().mics[0, :99] * 32768).astype(np.int16), np.zeros((0, 2)), duet().mics[1, :999, None]]
    forms = [[(audio.shape, audio.dtype) for audio in side] for side in (mics, echocfb.debleed(mics, RATE))]
    assert forms[0] == forms[1]


@pytest.mark.parametrize("mics", [[np.zeros(9)], [np.zeros(9)] * 9, np.zeros((2, 99)), np.zeros(9)])
def test_too_few_or_too_many_arrays_are_refused(mics):
    with pytest.raises(EchoCfbError, match="2 to 8"):
        echocfb.debleed(mics, RATE)


def test_files_keep_their_names_formats_and_lengths_and_the_summary_is_true():
    podcast = duet()
    os.mkdir("other")
    soundfile.write(
        "other/b.flac", soxr.resample(np.pad(podcast.mics[1], (2 * RATE, 0)), RATE, 22050), 22050, "PCM_24"
    )
    result = run("a.wav other/b.flac -o out --json")
    assert (result.exit_code, result.stderr) == (0, "")
    for name in ("a.wav", "other/b.flac"):
        before, after = soundfile.info(name), soundfile.info(f"out/{os.path.basename(name)}")
        assert all(getattr(before, key) == getattr(after, key) for key in ("frames", "samplerate", "subtype"))
    outputs = soundfile.read("out/a.wav")[0], soxr.resample(*soundfile.read("out/b.flac"), RATE)[2 * RATE :]
    assert_separated(podcast, outputs)
    records = json.loads(result.stdout)["microphones"]
    assert [record["started_s"] for record in records] == pytest.approx([0, -2], abs=0.02)
    for person, record in enumerate(records):
        # The summary leaves out a second on either side of one's own words.
        during = podcast.others_talking(person) & ~maximum_filter1d(podcast.talking(person), 2 * RATE)
        removed_db = ratio_db(podcast.mics[person, during], outputs[person][during])
        assert record["bleed_removed_db"] == pytest.approx(removed_db, abs=5)


def test_the_channels_of_one_file_and_one_that_is_left_alone():
    mix = duet().mics.sum(axis=0)
    soundfile.write("all.wav", np.column_stack([duet().mics[0], mix, duet().mics[1]]), RATE, "FLOAT")
    assert "of bleed removed" in run("all.wav --channel 1,3 -o out").stdout
    output = soundfile.read("out/all.wav", dtype="float32")[0].T
    np.testing.assert_array_equal(output[1], mix)
    assert_separated(duet(), output[::2])


def test_the_tracks_of_a_video():
    screen_recording("talk.mkv", "a.wav", "b.wav", seconds=12, options="-c:a flac")
    assert run("talk.mkv -o out").exit_code == 0
    assert sorted(os.listdir("out")) == [".echocfb-written.jsonl", "talk.mkv"]
    tracks = (ffmpeg("-i", "out/talk.mkv", "-map", f"0:a:{n}", "-f", "f32le", "-") for n in range(2))
    assert_separated(duet(), [np.frombuffer(track, np.float32)[::2] * 2**0.5 for track in tracks])
    assert ffmpeg("-i", "out/talk.mkv", "-map", "0:v", "-f", "md5", "-") == ffmpeg(
        "-i", "talk.mkv", "-map", "0:v", "-f", "md5", "-"
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.wav -o out", "a file for each"),
        ("a.wav ./a.wav -o out", "twice"),
        ("a.wav b.wav -o .", "also an input"),
        ("a.wav missing.wav -o out", "cannot read missing.wav"),
        ("a.wav - -o out", "not '-'"),
        ("a.wav b.wav -o a.wav", "not a folder"),
        ("a.wav --channel 2,3 -o out", "are 1 to 1"),
        ("a.wav b.wav --delay-ms 5 -o out", "leave it unset"),
        ("a.wav b.wav --strength 5 -o out", "strength"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(arguments, cause):
    result = run(arguments)
    assert result.exit_code == 1 and result.stderr.count("\n") == 1 and cause in result.stderr
    assert sorted(os.listdir()) == ["a.wav", "b.wav"]
