"""The streaming API's contract."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from echocfb import EchoCanceller, EchoCfbError
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

SCENE = make_scene(seconds=4, near_talk=[(2.5, 3.2)], delay_step=(2, 30), drift_ppm=80)
MIC, REFERENCE = SCENE.mic, SCENE.reference
KINDS = [{}, {"suppress": False}, {"components": "nlms", "tail_ms": 16}, {"components": "lms", "tail_ms": 16}]


def as_int16(samples):
    return np.rint(samples * 32768).astype(np.int16)


@pytest.mark.parametrize("options", KINDS)
@settings(max_examples=10)
@given(cuts=st.lists(st.integers(0, len(MIC)), max_size=30), small=st.integers(1, 300))
def test_the_output_does_not_depend_on_how_the_stream_is_cut(options, cuts, small):
    edges = sorted([0, *cuts, *range(20_000, 20_000 + 20 * small, small), len(MIC)])
    canceller = EchoCanceller(16000, **options)
    pieces = [canceller.process(MIC[start:stop], REFERENCE[start:stop]) for start, stop in pairwise(edges)]
    assert np.array_equal(np.concatenate(pieces), EchoCanceller(16000, **options).process(MIC, REFERENCE))


def test_every_form_of_audio_comes_back_in_that_form_with_the_same_sound():
    mic, reference = as_int16(MIC), as_int16(REFERENCE)
    expected = EchoCanceller(16000).process(np.float32(mic / 32768), np.float32(reference / 32768))
    assert expected.dtype == np.float32
    doubles = EchoCanceller(16000).process(mic / 32768, reference.tobytes())
    assert doubles.dtype == np.float64 and np.array_equal(doubles, expected)
    integers = EchoCanceller(16000).process(mic[:, None], reference / 32768)
    assert integers.dtype == np.int16 and np.array_equal(integers, as_int16(expected)[:, None])
    assert EchoCanceller(16000).process(mic.tobytes(), reference) == integers.tobytes()


def test_strided_and_read_only_input_is_left_alone_and_no_output_is_reused():
    both = np.column_stack([MIC, REFERENCE])
    both.flags.writeable = False
    canceller = EchoCanceller(16000)
    outputs = [canceller.process(frame[:, 0], frame[:, 1]) for frame in both.reshape(-1, 160, 2)]
    assert np.array_equal(np.concatenate(outputs), EchoCanceller(16000).process(MIC, REFERENCE))


def test_int16_output_saturates_instead_of_wrapping():
    square = np.int16(32767) * np.sign(np.sin(np.arange(8000) / 20)).astype(np.int16)
    output = EchoCanceller(16000).process(square, np.zeros_like(square))
    exact = EchoCanceller(16000).process(square / 32768, np.zeros(len(square)))
    assert exact.max() > 1  # the high-pass overshoots
    assert np.array_equal(output, as_int16(np.clip(exact, -1, 32767 / 32768)))


@settings(max_examples=25)
@given(rate=st.integers(8000, 48000), options=st.sampled_from(KINDS))
def test_the_stated_latency_is_true_and_at_most_20_ms(rate, options):
    canceller = EchoCanceller(rate, **options)
    mic = np.random.default_rng(0).standard_normal(rate // 4) / 10
    output = canceller.process(mic, np.zeros_like(mic))
    assert np.argmax(signal.correlate(output, mic)) - len(mic) + 1 == canceller.latency_samples <= rate * 0.02


@pytest.mark.parametrize("components", ["lms", "nlms"])
def test_per_sample_filters_have_no_latency_and_find_a_long_delay(components):
    scene = make_scene(seconds=8, delay_ms=700)
    canceller = EchoCanceller(16000, components=components, tail_ms=128, suppress=False)
    assert scene.erle_db(canceller.process(scene.mic, scene.reference), 5) > 8
    assert canceller.latency_samples == 0
    assert canceller.stats.delay_ms == pytest.approx(700, abs=1)


@pytest.mark.parametrize("options", KINDS)
def test_a_pickle_carries_on_identically_and_reset_starts_afresh(options):
    canceller = EchoCanceller(16000, **options)
    start = canceller.process(MIC[:30_001], REFERENCE[:30_001])
    twin = pickle.loads(pickle.dumps(canceller))
    rest = MIC[30_001:], REFERENCE[30_001:]
    assert np.array_equal(twin.process(*rest), canceller.process(*rest))
    assert twin.stats == canceller.stats
    canceller.reset()
    assert np.array_equal(canceller.process(MIC[:30_001], REFERENCE[:30_001]), start)


def test_a_pickle_from_another_version_is_refused(monkeypatch):
    stored = pickle.dumps(EchoCanceller(16000))
    monkeypatch.setattr("echocfb.canceller.source_digest", lambda: "another")
    with pytest.raises(EchoCfbError, match="another version"):
        pickle.loads(stored)


def test_each_microphone_channel_is_cancelled_as_if_it_were_alone():
    mics = np.column_stack([MIC, np.roll(MIC, 900) / 3])
    together = EchoCanceller(16000, mic_channels=2).process(mics, REFERENCE)
    for channel in (0, 1):
        assert np.array_equal(together[:, channel], EchoCanceller(16000).process(mics[:, channel], REFERENCE))


@pytest.mark.parametrize("options", [{}, {"components": "nlms", "tail_ms": 8}])
@pytest.mark.parametrize("frames", [160, 9000])
def test_a_microphone_that_is_in_the_reference_does_not_screen_it_for_the_others(frames, options):
    mics = np.column_stack([MIC, REFERENCE, np.roll(MIC, 900)])
    canceller = EchoCanceller(16000, mic_channels=3, **options)
    pieces = [slice(start, start + frames) for start in range(0, len(MIC), frames)]
    together = np.concatenate([canceller.process(mics[piece], REFERENCE[piece]) for piece in pieces])
    for channel, mic in enumerate(mics.T):
        assert np.array_equal(together[:, channel], EchoCanceller(16000, **options).process(mic, REFERENCE))


@pytest.mark.parametrize("options", [{}, {"components": "nlms", "tail_ms": 16}, {"mic_delay_ms": 10}])
def test_one_pass_gives_both_outputs_in_line_and_the_voice_probability(options):
    canceller, plain = EchoCanceller(16000, **options), EchoCanceller(16000, **options)
    linear = EchoCanceller(16000, suppress=False, **options)
    outputs = canceller.process_all(MIC, REFERENCE)
    assert np.array_equal(outputs.clean, plain.process(MIC, REFERENCE)) and canceller.stats == plain.stats
    later = canceller.latency_samples - linear.latency_samples
    alone = linear.process_all(MIC, REFERENCE)
    assert np.array_equal(outputs.linear[later:], alone.clean[:-later])
    assert np.array_equal(alone.linear, alone.clean) and alone.voice_probability is None
    talking, silent = (outputs.voice_probability[SCENE.span(*span)].mean() for span in ((2.7, 3.2), (1, 2)))
    assert talking > 0.5 > 0.1 > silent


def test_all_outputs_come_in_the_microphones_form_between_ordinary_calls():
    mics, reference = as_int16(np.column_stack([MIC, MIC / 2]))[:9600], as_int16(REFERENCE)[:9600]
    whole = EchoCanceller(16000, mic_channels=2).process_all(mics, reference)
    canceller = EchoCanceller(16000, mic_channels=2)
    canceller.process(mics[:3200], reference[:3200])
    outputs = canceller.process_all(mics[3200:6400].tobytes(), reference[3200:6400])
    assert outputs.linear == whole.linear[3200:6400].tobytes()
    assert np.array_equal(outputs.voice_probability, whole.voice_probability[3200:6400])
    assert np.array_equal(canceller.process(mics[6400:], reference[6400:]), whole.clean[6400:])


@pytest.mark.parametrize("fault", ["silent", "hissing", "humming", "dies"])
def test_the_statistics_do_not_depend_on_the_first_microphone(fault):
    scene = make_scene(seconds=14, near_talk=[(12, 14)])
    first = {
        "silent": 0 * scene.mic,
        "hissing": scene.noise,
        "humming": np.float32(0.05 * np.sin(np.arange(len(scene.mic)) / 10)),
        "dies": np.where(np.arange(len(scene.mic)) < 4 * 16000, scene.mic, scene.noise),
    }[fault]
    both, alone = EchoCanceller(16000, mic_channels=2), EchoCanceller(16000)
    both.process(np.column_stack([first, scene.mic]), scene.reference)
    alone.process(scene.mic, scene.reference)
    assert both.stats == alone.stats and both.stats.status == "cancelling"


def test_the_statistics_are_the_first_microphones_while_it_hears_as_much():
    both, alone = EchoCanceller(16000, mic_channels=2), EchoCanceller(16000)
    both.process(np.column_stack([MIC, 2 * np.roll(MIC, 90)]), REFERENCE)
    alone.process(MIC, REFERENCE)
    assert both.stats == alone.stats


def test_streams_in_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(2) as threads:
        outputs = list(threads.map(lambda _: EchoCanceller(16000).process(MIC, REFERENCE), range(4)))
    assert all(np.array_equal(output, outputs[0]) for output in outputs)


def test_stats_describe_the_stream():
    scene, canceller = make_scene(seconds=10, delay_ms=140), EchoCanceller(16000)
    assert (canceller.stats.status, canceller.stats.delay_ms) == ("starting", None)
    canceller.process(scene.mic, scene.reference)
    stats = canceller.stats
    assert stats.status == "cancelling" and stats.delay_ms == pytest.approx(140, abs=0.5)
    assert stats.erle_db > stats.linear_erle_db > 25 and stats.mixing_weight < 0.5
    canceller.process(np.clip(scene.mic * 100, -1, 1), scene.reference)
    assert canceller.stats.status == "clipping"
    canceller.process(scene.noise, np.zeros_like(scene.noise))
    assert canceller.stats.status == "silent reference"


def test_the_status_notices_headphones_being_plugged_in():
    scene, canceller = make_scene(seconds=18, near_talk=[(6, 18)]), EchoCanceller(16000)
    canceller.process(scene.mic[:96_000], scene.reference[:96_000])
    assert canceller.stats.status == "cancelling"
    canceller.process((scene.mic - scene.echo)[96_000:], scene.reference[96_000:])
    assert canceller.stats.status == "no echo found"


@pytest.mark.parametrize("seed", range(4))
def test_it_does_not_converge_on_unrelated_voices(seed):
    scene = make_scene(seed, seconds=15, echo_dbfs=-np.inf, near_talk=[(0, 15)])
    canceller, deaf = EchoCanceller(16000, suppress=False), EchoCanceller(16000, suppress=False)
    output, untouched = canceller.process(scene.mic, scene.reference), deaf.process(scene.mic, 0 * scene.mic)
    assert canceller.stats.status == "no echo found"
    assert ratio_db(untouched[80_000:], (output - untouched)[80_000:]) > 40  # an early chance lock has lapsed


@pytest.mark.parametrize(
    ("mic", "reference", "cause"),
    [
        (np.zeros(160), np.zeros(161), "160 frames but reference has 161"),
        (np.zeros((160, 2)), np.zeros(160), r"mic has shape \(160, 2\).*mic_channels=1"),
        (np.zeros(160), np.zeros((1, 160)), "reference has shape"),
        (np.zeros(()), np.zeros(()), "mic has shape"),
        (np.zeros(160, np.int32), np.zeros(160), "not int32"),
        (bytes(321), bytes(320), "321 bytes"),
        ([0.0], np.zeros(1), "not list"),
        (np.zeros(1), None, "reference must be"),
    ],
)
def test_bad_audio_is_named_and_leaves_the_stream_as_it_was(mic, reference, cause):
    canceller = EchoCanceller(16000)
    with pytest.raises(EchoCfbError, match=cause):
        canceller.process(mic, reference)
    assert np.array_equal(canceller.process(MIC, REFERENCE), EchoCanceller(16000).process(MIC, REFERENCE))


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "sample_rate": [7999, 96000, 16000.5, "16000", None],
        "mic_channels": [0, 17, True],
        "reference_channels": [0, 9],
        "tail_ms": [0, 2001, np.nan],
        "delay_ms": [-1, 1251],
        "mic_delay_ms": [-1, 1001, None, np.nan],
        "strength": [-0.1, 2],
        "suppress": ["no"],
        "denoise": ["yes", None],
        "components": ["rls"],
        "topology": ["ring"],
        "supervisor": ["boss"],
        "steps": [(1e-4, 1e-2), (0.3, 0.2, 0.1), 2],
        "cycle_samples": [0, 1.5],
    }.items(),
)
def test_a_bad_setting_is_named(name, values):
    for value in values:
        with pytest.raises(EchoCfbError, match=name):
            EchoCanceller(**{"sample_rate": 16000, name: value})


def test_denoising_needs_the_suppressor():
    with pytest.raises(EchoCfbError, match=r"denoise.*suppress=False"):
        EchoCanceller(16000, denoise=True, suppress=False)
