import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb import EchoCanceller, EchoCfbError, PushCanceller, cancel
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
LATE = make_scene(1, seconds=8, delay_ms=-45, near_talk=[(6, 8)])


def aligned(canceller, output):
    return np.pad(output[canceller.latency_samples :], (0, canceller.latency_samples))


@pytest.mark.parametrize("delay_ms", [None, -45])
def test_a_late_reference_is_cancelled_and_its_true_delay_reported(delay_ms):
    canceller = EchoCanceller(RATE, mic_delay_ms=60, delay_ms=delay_ms)
    output = aligned(canceller, canceller.process(LATE.mic, LATE.reference))
    assert canceller.latency_samples == EchoCanceller(RATE).latency_samples + 960
    assert LATE.erle_db(output, 3, 6) > 30
    assert LATE.voice_loss_db(output, 6, 7.9) < 3
    assert canceller.stats.status == "cancelling"
    assert canceller.stats.delay_ms == pytest.approx(-45, abs=2)


def test_a_pushed_reference_may_come_after_it_has_sounded():
    def erle_db(mic_delay_ms):
        canceller, output = PushCanceller(RATE, mic_delay_ms=mic_delay_ms, suppress=False), []
        for mic, reference in zip(LATE.mic.reshape(-1, 640), LATE.reference.reshape(-1, 640), strict=True):
            canceller.push_reference(reference)
            output.append(canceller.process(mic))
        return LATE.erle_db(aligned(canceller, np.concatenate(output)), 3, 6)

    assert erle_db(0) < 10 < 20 < erle_db(60)


def test_the_one_call_function_keeps_its_timing():
    voice = LATE.near[-RATE:]
    plain, held = (cancel(voice, 0 * voice, RATE, mic_delay_ms=ms, suppress=False) for ms in (0, 96))
    assert np.allclose(plain, held, atol=1e-5)


@settings(max_examples=15)
@given(st.integers(1, 9000), st.lists(st.tuples(st.integers(0, 9000), st.booleans()), max_size=5))
def test_it_equals_a_delayed_microphone_however_the_stream_is_cut_typed_or_pickled(held_frames, calls):
    mic = np.round(np.column_stack([LATE.mic, LATE.echo]) * 32768) / 32768
    delayed = np.pad(mic, ((held_frames, 0), (0, 0)))
    held = EchoCanceller(RATE, mic_channels=2, mic_delay_ms=1000 * held_frames / RATE)
    held.process(mic[-999:], LATE.reference[-999:])
    held.reset()
    plain, start = EchoCanceller(RATE, mic_channels=2), 0
    for count, is_int16 in calls:
        piece = slice(start, start := start + count)
        given_, wanted = (
            np.int16(each[piece] * 32768) if is_int16 else each[piece] for each in (mic, delayed)
        )
        reference = LATE.reference[piece]
        assert np.array_equal(held.process(given_, reference), plain.process(wanted, reference))
        held = pickle.loads(pickle.dumps(held))


@pytest.mark.parametrize("delay_ms", [-61, 1191])
def test_the_range_of_a_fixed_delay_moves_with_it(delay_ms):
    with pytest.raises(EchoCfbError, match="delay_ms must be a number from -60 to 1190"):
        EchoCanceller(RATE, mic_delay_ms=60, delay_ms=delay_ms)
