"""Each microphone of a conversation, without the others' voices."""

import json
import logging
import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import soundfile
import soxr
from audio_helpers import ffmpeg, octave_levels_db, screen_recording
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from streaming import few_scenes

import echocfb
from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.files.arrays import array_source
from echocfb.files.debleed.cleaning import plan_cleanings
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.podcasts import make_podcast, taking_turns
from echocfb.study.evaluation.scenes import make_scene

RATE = 8000


@cache
def duet():
    return make_podcast(1, taking_turns(2, 2.5), sample_rate=RATE, gains_db=[0, -20])


def assert_separated(podcast, outputs, removed_db=20):
    for person, output in enumerate(outputs):
        assert podcast.voice_loss_db(person, output) < 2
        assert podcast.bleed_removed_db(person, output) > removed_db


@pytest.mark.slow
def test_a_remote_guest_on_a_loudspeaker_goes_even_if_louder_in_the_room_than_on_their_own_track():
    scene = make_scene(2, seconds=12, far_talk=[(0, 4), (8, 12)], near_talk=[(4, 8)], echo_dbfs=-22)
    host, guest = echocfb.debleed([scene.mic, scene.reference], scene.sample_rate)
    assert scene.erle_db(host, 9, 12) > 20 and scene.voice_loss_db(host, 4, 8) < 1
    assert abs(ratio_db(scene.reference, guest)) < 1


def cleaned(podcast):
    """The outputs and the summaries, once no turn is seen to be lost and no figure to be false."""
    sources = [array_source(mic[:, None], f"mic {number}", RATE) for number, mic in enumerate(podcast.mics)]
    outputs, summaries = [], []
    for person, cleaning in enumerate(plan_cleanings(sources, {})):
        outputs.append(output := np.concatenate(list(cleaning.blocks()))[:, 0])
        summaries.append(summary := cleaning.summary())
        assert podcast.worst_turn_loss_db(person, output) < 3
        if summary.bleed_removed_db is None:
            assert any("no figure" in warning or "no bleed" in warning for warning in summary.warnings)
        else:
            assert summary.bleed_removed_db == pytest.approx(podcast.bleed_removed_db(person, output), abs=6)
    return outputs, summaries


def conversation(seed, people=2, **options):
    """Two turns of 3 s each, and never two at once."""
    return make_podcast(seed, [turns[:2] for turns in taking_turns(people)], sample_rate=RATE, **options)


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


@pytest.mark.parametrize(("seed", "people", "turn"), [(0, 2, 0), (1, 2, 1), (2, 3, 1)])
def test_a_guest_who_leans_back_is_kept_and_any_doubt_is_told(seed, people, turn):
    podcast = conversation(seed, people, leaning=(1, turn), gains_db=[0, -15, -5][:people])
    outputs, summaries = cleaned(podcast)
    assert podcast.bleed_removed_db(1, outputs[1]) > 20
    has_warned = any("unclear whose voice mic 0 holds" in warning for warning in summaries[0].warnings)
    assert has_warned == (podcast.bleed_removed_db(0, outputs[0]) < 20)


@pytest.mark.parametrize(("seed", "has_room"), [(0, True), (1, True), (2, False)])
def test_loud_bleed_goes_before_and_after_a_step_in_latency(seed, has_room):
    podcast = conversation(seed, bleed_db=-3, has_room=has_room).changed(seed % 2, 6, latency_s=0.005)
    assert_separated(podcast, cleaned(podcast)[0])


@pytest.mark.parametrize(
    ("seed", "bleed_db", "lags_s"), [(51, -3, (0.002, 0.003)), (11, -2, (0.0025, 0.0025))]
)
def test_a_step_in_latency_may_give_one_talker_the_others_old_lag(seed, bleed_db, lags_s):
    podcast = conversation(seed, bleed_db=bleed_db, bleed_lags_s=lags_s).changed(1, 4, latency_s=0.005)
    assert_separated(podcast, cleaned(podcast)[0])


@pytest.mark.parametrize(("seed", "gain"), [(0, 0.1), (1, 4.0)])
def test_bleed_goes_before_and_after_a_step_in_gain(seed, gain):
    podcast = conversation(seed).changed(1, 6, gain=gain)
    assert_separated(podcast, cleaned(podcast)[0])


@pytest.mark.parametrize(("people", "from_s"), [(2, 4), (2, 6), (3, 9), (3, 0)])
def test_no_figure_hides_the_bleed_of_someone_whose_microphone_is_muted(people, from_s):
    _, summaries = cleaned(conversation(4, people).changed(1, from_s, gain=0))
    assert summaries[0].bleed_removed_db is None


@pytest.mark.parametrize("pause_s", [0.4, 1.5])
def test_no_figure_hides_one_word_into_a_muted_microphone(pause_s):
    turns = [[(0, 3), (6, 9)], [(3, 6), (9 + pause_s, 9.6 + pause_s)]]
    _, summaries = cleaned(make_podcast(4, turns, sample_rate=RATE).changed(1, 9.3, gain=0))
    assert summaries[0].bleed_removed_db is None


def test_every_microphone_of_an_ordinary_conversation_gets_a_figure():
    _, summaries = cleaned(make_podcast(8, taking_turns(3), sample_rate=RATE, gains_db=[0, -15, -5]))
    assert all(summary.bleed_removed_db > 20 for summary in summaries)


def test_a_safety_copy_is_cleaned_as_its_track_is():
    podcast = conversation(5).with_copy(1, 0.25)
    outputs, summaries = cleaned(podcast)
    assert_separated(podcast, outputs)
    assert ["a copy" in "".join(summary.warnings) for summary in summaries] == [False, True, True]


def test_distant_microphones_keep_their_voices():
    podcast = conversation(6, is_distant=True, bleed_db=-10)
    assert_separated(podcast, cleaned(podcast)[0], removed_db=10)


def test_a_voice_that_is_louder_in_one_microphone_and_sooner_in_the_other_is_kept_in_both():
    podcast = conversation(7)
    bleeds = podcast.mics - podcast.voices
    podcast = replace(podcast, mics=podcast.voices + np.roll(bleeds, -round(0.012 * RATE), axis=1))
    outputs, summaries = cleaned(podcast)
    assert all(abs(ratio_db(mic, output)) < 0.5 for mic, output in zip(podcast.mics, outputs, strict=True))
    assert all("unclear whose voice" in summary.warnings[0] for summary in summaries)


@few_scenes(3)
@given(st.integers(0, 999), st.floats(-18, -3), st.floats(2, 10), st.floats(0.1, 10), st.floats(0, 0.02))
def test_no_step_costs_a_turn(seed, bleed_db, from_s, gain, latency_s):
    podcast = conversation(seed, bleed_db=bleed_db).changed(seed % 2, from_s, gain=gain, latency_s=latency_s)
    for person, output in enumerate(echocfb.debleed(list(podcast.mics), RATE)):
        assert podcast.worst_turn_loss_db(person, output) < 3


def test_bleed_goes_from_under_the_voice_too():
    podcast = duet()
    output = echocfb.debleed(list(podcast.mics), RATE, suppress=False)[0]
    both = podcast.talking(0) & podcast.talking(1)
    assert ratio_db((podcast.mics[0] - podcast.voices[0])[both], (output - podcast.voices[0])[both]) > 6


@pytest.mark.parametrize(
    ("seed", "rate", "tone_rms"), [(1, 16000, 1e-3), (1, 48000, 1e-3), (3, 16000, 3e-4), (8, 16000, 3e-4)]
)
def test_room_tone_stays_in_every_octave_while_another_talks(seed, rate, tone_rms):
    podcast = make_podcast(seed, [[(0, 3), (9, 12)], [(3, 6), (12, 15)]], sample_rate=rate)
    tones = np.random.default_rng(0).normal(0, tone_rms, podcast.mics.shape).astype(np.float32)
    output = echocfb.debleed(list(podcast.mics + tones), rate)[0]
    for span in (slice(start_s * rate, (start_s + 1) * rate) for start_s in (4, 5, 6, 7, 13, 14)):
        assert np.abs(octave_levels_db(output[span], rate) - octave_levels_db(tones[0, span], rate)).max() < 3


def test_a_voice_is_not_filtered_and_is_untouched_away_from_bleed():
    podcast = make_podcast(1, [[(0, 3), (6, 12)], [(3, 6)]], sample_rate=RATE)
    output, mic = echocfb.debleed(list(podcast.mics), RATE)[0], podcast.mics[0]
    np.testing.assert_array_equal(output[9 * RATE :], mic[9 * RATE :])
    after_bleed = slice(round(6.8 * RATE), round(7.5 * RATE))
    assert ratio_db(mic[after_bleed], (output - mic)[after_bleed]) > 25


def test_the_mix_lines_the_voices_up_and_holds_each_once():
    podcast = make_podcast(1, taking_turns(2, 2.5), sample_rate=RATE)
    soundfile.write("mix.wav", podcast.mics[0, 2 * RATE :], RATE, "FLOAT")
    soundfile.write("b.wav", soxr.resample(podcast.mics[1], RATE, 2 * RATE), 2 * RATE, "FLOAT")
    soundfile.write("copy.wav", podcast.mics[0, 2 * RATE :] / 2, RATE, "FLOAT")
    result = run("mix.wav b.wav copy.wav -o out --mix --json")
    mix, rate = soundfile.read(json.loads(result.stdout)["mix"])
    assert rate == 2 * RATE and len(mix) / rate == pytest.approx(12.5, abs=0.02)
    assert soundfile.info("out/mix.wav").frames == soundfile.info("mix.wav").frames
    mix, quarter = np.pad(soxr.resample(mix, rate, RATE), (0, RATE)), RATE // 4
    for start in range(3 * RATE, 10 * RATE, 2 * quarter):
        voices = podcast.voices[:, start : start + 2 * quarter].sum(axis=0)
        assert ratio_db(voices, mix[start : start + 2 * quarter]) == pytest.approx(0, abs=1.5)


def test_the_mix_of_one_recorder_is_the_sum_of_its_outputs_and_does_not_clip():
    soundfile.write("all.wav", 8 * duet().mics.T, RATE, "FLOAT")
    assert "Wrote the mix" in run("all.wav -o out --mix").stdout
    mix, summed = soundfile.read("out/mix.wav")[0], soundfile.read("out/all.wav")[0].sum(axis=1)
    assert np.abs(mix).max() < 1 < np.abs(summed).max()
    np.testing.assert_allclose(mix / np.abs(mix).max(), summed / np.abs(summed).max(), atol=1e-5)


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
        removed_db = podcast.bleed_removed_db(person, outputs[person])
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


def test_the_help_leaves_out_the_flag_that_is_refused():
    assert "--tail-ms" in (text := run("--help").stdout) and "--delay-ms" not in text


@pytest.mark.parametrize("seed", [3, 7])
def test_bleed_stays_out_while_two_talk_for_long(seed):
    podcast, both = (
        make_podcast(seed, [[(0, 3), (6, 12)], [(3, 12)]], sample_rate=RATE),
        slice(6 * RATE, None),
    )
    for mic, voice, output in zip(
        podcast.mics, podcast.voices, echocfb.debleed(list(podcast.mics), RATE), strict=True
    ):
        assert ratio_db((mic - voice)[both], (output - voice)[both]) > 10
