import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from echocfb.study.evaluation.levels import ratio_db
from tools.common.peers import Untouched
from tools.compare import compare_words
from tools.quality.recognisers import RECOGNISERS, Recogniser
from tools.quality.scoring import Clip
from tools.quality.words import edit_distance, longest_run, make_word_clips, onset_delay_ms, summarise_words

WORDS = st.lists(st.sampled_from("abc"), max_size=8)


def test_a_changed_a_missing_and_an_added_word_count_one_each():
    assert edit_distance(list("kitten"), list("sitting")) == 3
    assert edit_distance(list("abc"), list("ac")) == 1


@given(WORDS, WORDS)
def test_the_edit_distance_is_symmetric_and_bounded_by_the_lengths(one, other):
    distance = edit_distance(one, other)
    assert distance == edit_distance(other, one)
    assert abs(len(one) - len(other)) <= distance <= max(len(one), len(other))


@given(st.lists(st.booleans(), max_size=20))
def test_the_longest_run_is_that_of_the_flags_written_out(flags):
    runs = "".join("x" if flag else " " for flag in flags).split()
    assert longest_run(np.array(flags, bool)) == max(map(len, runs), default=0)


def test_the_voice_starts_at_3_s_under_the_echo_and_lasts_13_s_at_most():
    mic, voice = np.random.default_rng(0).normal(0, 0.05, (2, 20 * 16000)).astype(np.float32)
    clip, *_ = make_word_clips([Clip("far-x", "far", 16000, 0, mic, mic, None)], [(voice, 16000)])
    added = clip.mixed(15).mic - mic
    assert np.flatnonzero(added)[[0, -1]].tolist() == [3 * 16000, 16 * 16000 - 1]
    assert ratio_db(mic[clip.span], added[clip.span]) == pytest.approx(15, abs=0.01)


def test_the_onset_is_timed_from_the_first_loud_call_and_may_never_come():
    voice, probabilities = np.repeat([0.001, 1.0], 8000), np.repeat([0.0, 1.0], [57, 43])
    assert onset_delay_ms(voice, probabilities) == 80
    assert onset_delay_ms(voice, 0 * probabilities) == np.inf


def test_word_errors_are_pooled_over_the_clips():
    clips = [{"words": 10, "errors -5": 10, "errors -15": 0}, {"words": 30, "errors -5": 0, "errors -15": 4}]
    assert summarise_words(clips).items() >= {"WER -5": 25, "WER -15": 10}.items()


def test_the_three_deals_start_from_the_1st_6th_and_11th_voice_and_wrap_round():
    mic = np.ones(4 * 16000, np.float32)
    echoes = [Clip(f"far-{name}", "far", 16000, 0, mic, mic, None) for name in "xy"]
    clips = make_word_clips(echoes, [(mic[:number], 16000) for number in range(1, 12)])
    assert [(clip.deal, len(clip.voice)) for clip in clips] == [
        (1, 1),
        (2, 6),
        (3, 11),
        (1, 2),
        (2, 7),
        (3, 1),
    ]


def test_each_recogniser_has_its_own_truth_and_a_clip_is_one_false_start_in_all_deals(tmp_path, monkeypatch):
    def hearing(truth, under_echo):
        return lambda _, batch: [truth if samples.min() > 0 else under_echo for samples in batch]

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setitem(RECOGNISERS, "whisper", Recogniser("a", hearing("a b", "c d e f g"), 2))
    monkeypatch.setitem(RECOGNISERS, "wav2vec2", Recogniser("b", hearing("a b c d", "a b d"), 2))
    # These judges are not among the tests' dependencies.
    monkeypatch.setattr("tools.quality.words.rate_against_voice", lambda voice, heard: {})
    monkeypatch.setattr("tools.quality.words._starts_falsely", lambda output: True)
    mic = np.random.default_rng(0).normal(0, 0.05, 4 * 16000).astype(np.float32)
    echoes = [Clip(f"far-{half}", "far", 16000, 0, mic, mic, None, half) for half in "ab"]
    results = compare_words(Untouched, list(make_word_clips(echoes, [(np.ones_like(mic), 16000)])))
    expected = {"whisper WER -5": 100, "wav2vec2 WER -5": 25, "WER -5": 50, "WER -15": 50}
    assert results["words"].items() >= (expected | {"words": 36, "false starts": 2}).items()
    assert results["words deal 2"].items() >= (expected | {"words": 12, "false starts": 2}).items()
    assert results["words b"].items() >= (expected | {"words": 18, "false starts": 1}).items()
    assert results["word clips"]["far-b"] == results["words b"]
