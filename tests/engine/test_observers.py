"""Each observer alone, fed a block at a time, with no controller and no echo filters."""

import numpy as np
import pytest

from echocfb import EchoCanceller
from echocfb.compiled import kernel
from echocfb.dsp.history import append, mirror, recent
from echocfb.engine.observers.crosstalk import begin_weighing, gather_evidence, run_predictors
from echocfb.engine.observers.meters import meter_inputs
from echocfb.engine.observers.observers import look_for_echo
from echocfb.engine.observers.playback_record import rules_out
from echocfb.engine.observers.reference_content import classify_block
from echocfb.engine.observers.residual_search import find_arrival, listen
from echocfb.engine.observers.same_signal import compare_signals
from echocfb.engine.reference_analysis import analyse_reference
from echocfb.engine.signals import analyse_mic, close_block, held_mic
from echocfb.study.evaluation.field_cases import faults
from echocfb.study.evaluation.scenes import ALWAYS, make_scene

RATE, BLOCK = 16000, 128
NO_SUSPECT, FIRST_WEIGHED_BLOCK = -1, 40


@kernel
def _observe(signals, observers, residual, lag_samples):
    detector, blocks = observers.crosstalk, observers.meters.blocks
    meter_inputs(observers.meters, signals.mic_block[0], signals.reference_block)
    compare_signals(observers.same_signal, observers.gain_fit, signals.mic_block[0], signals.reference_block)
    close_block(signals)
    analyse_reference(signals.analysis, signals.reference, signals.reference, False)
    analyse_mic(signals)
    look_for_echo(observers, signals)
    if listen(residual, held_mic(signals, 2 * BLOCK, 0), 1.0, 1.0):
        find_arrival(residual, observers.delay, 0.0)
    if lag_samples == NO_SUSPECT or blocks < FIRST_WEIGHED_BLOCK:
        return
    if blocks == FIRST_WEIGHED_BLOCK:
        mirror(signals.reference, detector.reference)
        begin_weighing(detector, 0, lag_samples)
    else:
        append(detector.reference, signals.reference_block)
        run_predictors(detector, detector.weighed_s < 2)
    gather_evidence(detector, False)
    classify_block(observers.content, detector, observers.playback, True)


class Bench:
    def __init__(self, mic, reference, lag_ms=None, follow=lambda observers: None):
        engine = EchoCanceller(RATE, suppress=False)._engines[0]
        self.signals, self.observers, self.residual = (
            engine.signals,
            engine.observers,
            engine.schedule.residual,
        )
        lag_samples, self.followed = NO_SUSPECT if lag_ms is None else lag_ms * RATE // 1000, []
        for start in range(0, len(mic) - BLOCK + 1, BLOCK):
            self.signals.mic_block[0] = mic[start : start + BLOCK]
            self.signals.reference_block[0] = reference[start : start + BLOCK]
            _observe(self.signals, self.observers, self.residual, lag_samples)
            self.followed.append(follow(self.observers))

    def ms(self, delay_samples):
        return 1000 * (delay_samples - self.signals.lookahead_samples) / RATE

    def during(self, start_s, end_s):
        return np.array(self.followed[round(start_s * RATE / BLOCK) : round(end_s * RATE / BLOCK)])


def heard(scene, **keywords):
    return Bench(scene.mic, scene.reference, **keywords)


def monologue(fault, seconds=3, dry=("near",), **keywords):
    return fault(make_scene(1, seconds=seconds, far_talk=(), near_talk=ALWAYS, dry=dry, **keywords))


@pytest.mark.parametrize("delay_ms", [-200, -3, 5, 700])
def test_the_delay_estimator_finds_the_peak_and_tells_which_side_is_first(delay_ms):
    bench = heard(make_scene(seconds=3, delay_ms=delay_ms, dry=["echo"]))
    estimator = bench.observers.delay
    assert estimator.confirmations > 10
    assert bench.ms(estimator.delay_samples) == pytest.approx(delay_ms, abs=0.1)
    assert (estimator.early.confirmations > 0) == (delay_ms < 0)


def test_no_observer_finds_anything_in_unrelated_voices():
    scene = make_scene(seconds=6, near_talk=ALWAYS, echo_dbfs=-np.inf)
    bench = heard(scene, lag_ms=3, follow=lambda observers: observers.delay.confirmations)
    assert max(bench.followed) < 16
    assert not bench.residual.hears_arrival and not bench.observers.same_signal.is_same
    assert bench.observers.crosstalk.evidence.related_s < 0.3


def test_the_delay_estimator_sees_an_echo_behind_stronger_crosstalk():
    scene = monologue(faults.leaked(0.5, 100, played=True), delay_ms=40, echo_dbfs=-29, dry=["near", "echo"])
    bench = heard(scene, follow=lambda seen: (seen.delay.early.delay_samples, seen.delay.delay_samples))
    strongest_ms, followed_ms = bench.ms(np.median(bench.during(1, 3), axis=0))
    assert (strongest_ms, followed_ms) == pytest.approx((-100, 40), abs=0.1)


def test_the_residual_search_finds_an_arrival():
    bench = heard(make_scene(seconds=3, delay_ms=400, dry=["echo"]))
    assert bench.residual.hears_arrival
    assert bench.ms(bench.residual.correlation.peak_samples) == pytest.approx(400, abs=0.1)


@pytest.mark.parametrize("gain", [1.0, 0.1, -3.0])
@pytest.mark.parametrize("own_dbfs, is_same", [(-np.inf, True), (-36, False)])
def test_the_same_signal_has_any_gain_and_no_sound_of_its_own(gain, own_dbfs, is_same):
    scene = make_scene(seconds=1, near_talk=ALWAYS, near_dbfs=own_dbfs)
    assert (
        Bench(scene.reference + scene.near, gain * scene.reference).observers.same_signal.is_same == is_same
    )


@pytest.mark.parametrize("gain", [0.05, 5.0])
def test_the_source_predicts_better_than_its_copy_through_a_room_at_any_gain(gain):
    bleed = heard(
        monologue(faults.leaked(gain, 3, through_room=True), 6), lag_ms=3
    ).observers.crosstalk.evidence
    late = make_scene(1, seconds=6, delay_ms=-3)
    echo = Bench(late.mic, gain * late.reference, lag_ms=3).observers.crosstalk.evidence
    assert bleed.backward_db > bleed.forward_db + 1
    assert echo.forward_db > echo.backward_db + 1


def test_the_detector_counts_speech_that_the_reference_lacks():
    scene = monologue(faults.leaked(0.5, 10), 8)
    scene.reference[scene.span(3)] = 0
    bench = heard(scene, lag_ms=10, follow=lambda observers: observers.crosstalk.missing_s)
    assert bench.during(0, 3).max() < 0.1
    assert bench.followed[-1] > 0.5


def test_blocks_of_crosstalk_are_told_from_blocks_of_the_far_voice():
    scene = make_scene(1, seconds=6, near_talk=[(0, 3)], far_talk=[(3, 6)], echo_dbfs=-np.inf)
    bench = heard(
        faults.leaked(0.5, 10)(scene), lag_ms=10, follow=lambda seen: seen.content.is_only_crosstalk
    )
    assert bench.during(1, 3).mean() > 0.9
    assert bench.during(3.3, 6).mean() < 0.3


@pytest.mark.parametrize("mic, is_ruled_out", [("noise", True), ("mic", False), ("near", False)])
def test_unheard_playback_rules_out_an_echo_path_unless_the_microphone_is_muted(mic, is_ruled_out):
    scene = make_scene(seconds=5)
    heard_first = np.concatenate([scene.mic[:RATE], getattr(scene, mic)[RATE:]])  # `near` is digital silence
    assert rules_out(Bench(heard_first, scene.reference).observers.playback, 1.0) == is_ruled_out


def test_a_record_of_unheard_playback_lapses_once_playback_is_heard():
    scene = make_scene(seconds=40)
    scene.mic[scene.span(0, 4)] = scene.noise[scene.span(0, 4)]
    bench = heard(scene, follow=lambda observers: rules_out(observers.playback, 1.0))
    assert bench.during(4, 5).all() and not bench.followed[-1]


def test_the_meters_notice_playback_that_resumes_after_a_pause_of_dither():
    reference = np.random.default_rng(0).standard_normal(6 * RATE) * 0.05
    for start_s, end_s in ((1, 1.3), (2, 4)):
        reference[round(start_s * RATE) : round(end_s * RATE)] *= 0.01
    bench = Bench(0 * reference, reference, follow=lambda observers: observers.meters.resumes)
    assert np.flatnonzero(bench.followed).tolist() == [4 * RATE // BLOCK]


@pytest.mark.parametrize("blocks", [60, 250])
def test_the_detectors_history_starts_as_the_end_of_the_engines(blocks):
    ramp = np.arange(blocks * BLOCK, dtype=np.float32)
    bench = Bench(ramp, ramp)
    own = bench.observers.crosstalk.reference
    _mirror(bench.signals.reference, own)
    for age in (0, 1000, own.capacity_samples - 300):
        np.testing.assert_array_equal(recent(own, 0, 300, age), ramp[len(ramp) - age - 300 : len(ramp) - age])


@kernel
def _mirror(source, target):
    mirror(source, target)
