import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb.dsp.rate_converter import HALF_LENGTH_SAMPLES, RateConverter
from echocfb.study.evaluation.levels import ratio_db

RATES = st.sampled_from([8000, 11025, 16000, 24000, 44100, 48000])


def tone(frequency_hz, rate, delay_s=0.0):
    return np.sin(2 * np.pi * frequency_hz * (np.arange(rate // 4) / rate - delay_s))[:, None].astype(
        np.float32
    )


@pytest.mark.parametrize("rates", [(24000, 16000), (16000, 48000), (44100, 48000), (96000, 8000)])
def test_a_tone_comes_through_clean_and_a_little_late(rates):
    from_rate, to_rate = rates
    frequency_hz = 0.4 * min(rates)
    delay_s = np.ceil(HALF_LENGTH_SAMPLES * from_rate / min(rates)) / from_rate
    converted = RateConverter(*rates, 1).convert(tone(frequency_hz, from_rate))[500:]
    expected = tone(frequency_hz, to_rate, delay_s)[500:]
    assert ratio_db(expected, converted - expected) > 70


def test_a_tone_above_the_new_band_does_not_alias():
    high = tone(8200, 48000)
    assert ratio_db(high, RateConverter(48000, 16000, 1).convert(high)[500:]) > 70


@settings(max_examples=40)
@given(RATES, RATES, st.lists(st.integers(0, 3000), max_size=6))
def test_each_block_yields_its_share_at_once_however_it_is_cut(from_rate, to_rate, cuts):
    frames = np.random.default_rng(0).standard_normal((3000, 2)).astype(np.float32)
    converter, pieces, given_frames = RateConverter(from_rate, to_rate, 2), [], 0
    for block in np.split(frames, sorted(cuts)):
        pieces.append(converter.convert(block))
        given_frames += len(block)
        assert sum(map(len, pieces)) == -(-given_frames * to_rate // from_rate)
    whole = RateConverter(from_rate, to_rate, 2).convert(frames)
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-5)
