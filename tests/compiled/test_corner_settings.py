"""The ends of every setting's range. `.ci/run bounds` runs these in the build that checks every index."""

from functools import cache

import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

from echocfb import EchoCanceller, PushCanceller, limits
from echocfb.files.priming import keep_room_tone
from echocfb.study.evaluation.scenes import make_scene
from tests.streaming import few_scenes

RATES = [limits.MIN_SAMPLE_RATE, 8001, 11025, 16000, 22050, 44100, 47999, limits.MAX_SAMPLE_RATE]
# Each wakes other parts of the engine.
SCENES = {
    "the longest delay, growing": {"delay_ms": limits.MAX_DELAY_MS, "drift_ppm": 500},
    "no delay, shrinking": {"delay_ms": 0, "drift_ppm": -500},
    "a late reference": {"delay_ms": -300},
    "a step up": {"delay_ms": 5, "delay_step": (3, 1200)},
    "a step down": {"delay_ms": 1240, "delay_step": (4, -1235)},
    "a hall": {"delay_ms": 1000, "hall_rt60_s": 2.0},
    "a second loudspeaker": {"delay_ms": 700, "second_loudspeaker": (540, 0)},
    "crosstalk": {"near_talk": [(0, 2), (5, 8)], "far_talk": [(2, 6)]},
}
SHORTEST_TAIL_MS = 1000 / limits.MIN_SAMPLE_RATE
CHOICES = {
    "tail_ms": [None, SHORTEST_TAIL_MS, 25, limits.MAX_TAIL_MS],
    "delay_ms": [None, None, 0, limits.MAX_DELAY_MS],
    "topology": ["feedback", "independent", "leakage", "handover"],
    "supervisor": [None, "normalized-affine"],
    "cycle_samples": [None, 1, 10**9],
    "strength": [0, 1],
}
SUPPRESSION = st.sampled_from([{}, {"suppress": False}, {"denoise": True}])


@cache
def signals(name, rate):
    scene = make_scene(sample_rate=rate, seconds=8, **SCENES[name])
    return scene.mic, scene.reference + (name == "crosstalk") * scene.near


def check(name, rate, seconds=8, mic_channels=1, reference_channels=1, as_file=False, **options):
    """The stream runs to its end, in calls of many lengths, and comes out no louder than it went in."""
    mic, reference = (side[: round(seconds * rate)] for side in signals(name, rate))
    mic = np.column_stack([np.roll(mic, channel) for channel in range(mic_channels)])
    reference = np.column_stack([np.roll(reference, 99 * channel) for channel in range(reference_channels)])
    canceller = EchoCanceller(
        rate, mic_channels=mic_channels, reference_channels=reference_channels, **options
    )
    if as_file:
        keep_room_tone(canceller)
    cuts, outputs = [0, 1, 2, 17, *range(rate // 3, len(mic), rate * 7 // 8)], []
    for pieces in zip(np.split(mic, cuts), np.split(reference, cuts), strict=True):
        outputs.append(canceller.process(*pieces))
        if len(outputs) % 4 == 0:
            canceller.expect_delay_change()
    output = np.concatenate(outputs)
    assert output.shape == mic.shape and np.isfinite(output).all()
    # A per-sample filter's misadjustment is part of its output, and with one tap it is large.
    if options.get("components", "kalman") == "kalman":
        assert 20 * np.log10(output.std() / mic.std()) < 1


@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("name", SCENES)
def test_the_defaults_and_the_shortest_tail_on_every_scene(name, rate):
    check(name, rate)
    check(name, rate, tail_ms=SHORTEST_TAIL_MS)


@pytest.mark.parametrize("rate", RATES)
def test_the_engine_as_files_set_it(rate):
    check("crosstalk", rate, as_file=True)


@pytest.mark.parametrize("components", ["kalman", "nlms", "lms"])
def test_the_most_channels(components):
    short = {"tail_ms": 8} if components != "kalman" else {}
    check("a step up", 48000, 0.5, limits.MAX_MIC_CHANNELS, components=components, **short)
    check("a step up", 11025, 5, 2, limits.MAX_REFERENCE_CHANNELS, components=components, **short)


@few_scenes(40)
@given(
    st.sampled_from(list(SCENES)),
    st.sampled_from(RATES),
    st.sampled_from(["kalman", "kalman", "nlms", "lms"]),
    st.fixed_dictionaries({name: st.sampled_from(values) for name, values in CHOICES.items()}),
    SUPPRESSION,
)
def test_corners_in_combination(name, rate, components, options, suppression):
    if options["topology"] in ("independent", "leakage"):  # They have no cycle.
        options["cycle_samples"] = None
    is_slow = components != "kalman" and options["tail_ms"] in (None, limits.MAX_TAIL_MS)
    check(name, rate, 0.5 if is_slow else 6, components=components, **options, **suppression)


@pytest.mark.parametrize(
    ("rate", "reference_rate", "options"),
    [
        (8000, limits.MAX_REFERENCE_RATE, {"tail_ms": SHORTEST_TAIL_MS, "mic_delay_ms": 1}),
        (48000, 8000, {"mic_delay_ms": limits.MAX_MIC_DELAY_MS}),
        (8001, 191_999, {"components": "nlms", "tail_ms": 8}),
        (44100, 44101, {"tail_ms": 25}),
        (16000, 16000, {}),
    ],
)
@pytest.mark.parametrize(("drift_ppm", "early_s"), [(1400, 0), (-1400, 2)])
def test_a_pushed_reference_that_drifts_skips_and_is_cut(rate, reference_rate, options, drift_ppm, early_s):
    scene = make_scene(sample_rate=rate, seconds=14 + early_s, delay_ms=30, drift_ppm=drift_ppm)
    played = soxr.resample(np.column_stack([scene.reference] * 2), rate, reference_rate)
    mics = np.column_stack([scene.noise, scene.mic])[early_s * rate :]
    canceller = PushCanceller(
        rate, reference_rate=reference_rate, mic_channels=2, reference_channels=2, **options
    )
    canceller.process_all(mics[:1])
    canceller.push_reference(played[: early_s * reference_rate])
    pieces = zip(
        np.array_split(mics, 300), np.array_split(played[early_s * reference_rate :], 300), strict=True
    )
    for index, (mic, pushed) in enumerate(pieces):
        canceller.push_reference(pushed)
        if index > 280:
            (canceller.flush_reference if index % 2 else canceller.resume_reference)(index % 7)
        assert all(np.isfinite(part).all() for part in vars(canceller.process_all(mic)).values())
