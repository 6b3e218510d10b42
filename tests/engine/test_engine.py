"""How the default engine behaves over time, and at the edges of float32."""

import numpy as np
import pytest
import soxr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from streaming import cancelled

from echocfb import EchoCanceller
from echocfb.compiled import State
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

SCENE = make_scene(seconds=8)


def float_fields(state, path=""):
    for name, value in state.__getstate__().items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, State):
                yield from float_fields(item, f"{path}{name}.")
            elif np.asarray(item).dtype.kind == "f":
                yield path + name, np.asarray(item)


@pytest.mark.parametrize("options", [{}, {"components": "nlms", "tail_ms": 8}])
@pytest.mark.parametrize("silent", [("mic",), ("reference",), ("mic", "reference")])
def test_silence_leaves_no_denormal_in_the_state(silent, options):
    canceller = EchoCanceller(16000, **options)
    canceller.process(SCENE.mic, SCENE.reference)
    signals = {"mic": SCENE.noise, "reference": SCENE.reference} | dict.fromkeys(silent, 0 * SCENE.mic)
    for _ in range(12):
        canceller.process(**signals)
        for name, values in float_fields(canceller._engines[0]):
            assert not np.any((values != 0) & (np.abs(values) < np.finfo(values.dtype).tiny)), name


@settings(max_examples=25)
@given(levels_db=st.lists(st.tuples(st.integers(-200, 125), st.integers(-200, 125)), min_size=2, max_size=6))
@example(levels_db=[(-91, 41), (0, 0), (23, 2)])
def test_no_sequence_of_levels_makes_the_state_or_the_output_infinite(levels_db):
    canceller = EchoCanceller(16000)
    for mic_db, reference_db in levels_db:
        mic, reference = SCENE.mic * 10 ** (mic_db / 20), SCENE.reference * 10 ** (reference_db / 20)
        assert np.isfinite(canceller.process(mic[:24_000], reference[:24_000])).all()
    for name, values in float_fields(canceller._engines[0]):
        assert np.isfinite(values).all(), name


@pytest.mark.parametrize(("mic_db", "reference_db"), [(-40, 0), (0, -40), (20, -45), (-50, 90)])
def test_the_echo_removed_does_not_depend_on_the_levels(mic_db, reference_db):
    mic, reference = SCENE.mic * 10 ** (mic_db / 20), SCENE.reference * 10 ** (reference_db / 20)
    scaled = EchoCanceller(16000).process(mic, reference)
    usual = EchoCanceller(16000).process(SCENE.mic, SCENE.reference)
    assert ratio_db(scaled[64_000:], usual[64_000:]) == pytest.approx(mic_db, abs=1)


def test_five_silent_minutes_cost_nothing_that_was_learned():
    canceller = EchoCanceller(16000, suppress=False)
    canceller.process(SCENE.mic, SCENE.reference)
    for _ in range(38):
        canceller.process(SCENE.noise, 0 * SCENE.noise)
    assert SCENE.erle_db(canceller.process(SCENE.mic, SCENE.reference), 1, 2) > 15


def test_drift_is_followed_while_the_lag_shrinks_through_zero():
    scene = make_scene(seconds=70, delay_ms=12, drift_ppm=-200)
    assert scene.erle_db(cancelled(scene, suppress=False), 60) > 25


def test_a_fixed_delay_is_used_and_kept():
    scene = make_scene(seconds=8, delay_ms=500)
    assert scene.erle_db(cancelled(scene, delay_ms=500, suppress=False), 5) > 25
    assert scene.erle_db(cancelled(scene, delay_ms=0, suppress=False), 5) < 3


def test_a_longer_tail_models_more_of_the_room():
    short_db, long_db = (SCENE.erle_db(cancelled(SCENE, tail_ms=ms, suppress=False), 5) for ms in (32, 256))
    assert 5 < short_db < long_db - 10


def test_feedback_recovers_from_a_change_of_room_sooner_than_the_independent_pair():
    scenes = [make_scene(seed, seconds=16, room_change_s=10) for seed in range(3)]
    feedback_db, independent_db = (
        np.mean([scene.erle_db(cancelled(scene, topology=topology, suppress=False), 12) for scene in scenes])
        for topology in ("feedback", "independent")
    )
    assert feedback_db > independent_db + 1


def test_a_muted_microphone_gives_digital_silence_within_30_ms():
    scene = make_scene(seconds=6)
    scene.mic[scene.span(5)] = 0
    assert np.abs(cancelled(scene)[scene.span(5.03)]).max() < 1e-8


@pytest.mark.parametrize(("band_rate", "sample_rate"), [(8000, 16000), (16000, 48000)])
def test_a_reference_narrower_than_the_rate_is_cancelled_as_well_after_ten_minutes(band_rate, sample_rate):
    scene = make_scene(1, sample_rate=band_rate, seconds=30, noise_dbfs=-80)
    mic, reference = (soxr.resample(part, band_rate, sample_rate) for part in (scene.mic, scene.reference))
    canceller, settled = EchoCanceller(sample_rate, suppress=False), slice(2 * sample_rate, None)
    erle_db = [ratio_db(mic[settled], canceller.process(mic, reference)[settled]) for _ in range(20)]
    assert min(erle_db[1:]) > erle_db[1] - 0.5
