"""A second stream that starts from what the first one taught."""

import numpy as np
import pytest

from echocfb import EchoCanceller, EchoCfbError
from echocfb.canceller import filter_lead_ms, restart, stats_by_mic, view_of
from echocfb.study.evaluation.field_cases import faults
from echocfb.study.evaluation.scenes import ALWAYS, make_scene

RATE = 16000
NLMS = {"components": "nlms", "tail_ms": 64}


def trained(scene, **options):
    """Stopped in mid-word and in mid-block."""
    canceller, stop = EchoCanceller(RATE, **options), np.abs(scene.mic[-RATE:]).argmax() - RATE
    canceller.process(scene.mic[:stop], scene.reference[:stop])
    return canceller


def output_of(canceller, scene, end_s):
    late, stop = canceller.latency_samples, round(end_s * RATE)
    return canceller.process(scene.mic[: stop + late], scene.reference[: stop + late])[late:]


@pytest.mark.parametrize("options", [{}, NLMS])
@pytest.mark.parametrize("change_ms", [0, 37.5, -25, -56, 600])
def test_the_first_words_are_cancelled_wherever_the_echo_has_moved(options, change_ms):
    canceller = trained(make_scene(seconds=6, delay_ms=60), suppress=False, **options)
    scene = make_scene(seconds=6, delay_ms=60 + change_ms)
    restart(canceller, change_ms)
    end_s = 0.6 + change_ms / 1000
    warm, cold = (
        scene.erle_db(output_of(each, scene, end_s), 0, end_s)
        for each in (canceller, EchoCanceller(RATE, suppress=False, **options))
    )
    assert warm > cold + (5 if options else 15)  # The short tail of NLMS leaves more.
    assert canceller.stats.delay_ms == pytest.approx(60 + change_ms, abs=3)


@pytest.mark.parametrize("options", [{}, {"mic_delay_ms": 30}, NLMS])
@pytest.mark.parametrize("room", [{}, {"second_loudspeaker": (300, 0)}])
def test_no_sound_of_the_first_stream_reaches_the_second(options, room):
    canceller = trained(make_scene(seconds=6, near_talk=[(5, 6)], **room), **options)
    restart(canceller)
    faint = make_scene(seconds=1).noise
    warm, cold = (each.process_all(faint, 0 * faint) for each in (canceller, EchoCanceller(RATE, **options)))
    np.testing.assert_allclose(warm.linear, cold.linear, atol=1e-7)
    assert np.abs(warm.clean).max() < 2 * np.abs(faint).max()


def test_crosstalk_stays_known():
    scene = faults.leaked(0.5, 10)(make_scene(seconds=4, far_talk=(), near_talk=ALWAYS))
    canceller = trained(scene)
    restart(canceller)
    assert scene.voice_loss_db(output_of(canceller, scene, 1), 0, 1) < 0.5
    assert canceller.stats.status == "voice in reference"


@pytest.mark.parametrize("options", [{}, NLMS])
@pytest.mark.parametrize("change_ms", [-1250, 1250])
def test_an_echo_that_was_said_to_move_out_of_reach_is_found_again(options, change_ms):
    scene = make_scene(seconds=6, delay_ms=300)
    canceller = trained(scene, **options)
    restart(canceller, change_ms)
    assert scene.erle_db(output_of(canceller, scene, 5.9), 4, 5.9) > 20


@pytest.mark.parametrize("change_ms", [np.nan, np.inf, -1251])
def test_an_impossible_change_is_refused(change_ms):
    with pytest.raises(EchoCfbError, match="1250 ms at most"):
        restart(EchoCanceller(RATE), change_ms)


def test_each_microphone_reports_as_it_would_alone():
    scene = make_scene(seconds=2)
    mics = [scene.noise, scene.mic, np.roll(scene.mic, 160)]
    together = EchoCanceller(RATE, mic_channels=3, mic_delay_ms=20)
    together.process(np.column_stack(mics), scene.reference)
    for mic, stats in zip(mics, stats_by_mic(together), strict=True):
        alone = EchoCanceller(RATE, mic_delay_ms=20)
        alone.process(mic, scene.reference)
        assert stats == alone.stats


@pytest.mark.parametrize("rate, tail_ms", [(16000, None), (44100, 40), (8000, 1)])
def test_the_filters_lead_is_known_without_a_canceller(rate, tail_ms):
    view = view_of(EchoCanceller(rate, delay_ms=100, tail_ms=tail_ms))
    start_ms = 1000 * (view.foreground.next_delay_samples - view.lookahead_samples) / rate
    assert filter_lead_ms(rate, tail_ms=tail_ms) == pytest.approx(100 - start_ms)
