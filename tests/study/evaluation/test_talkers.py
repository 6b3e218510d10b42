import numpy as np
import pytest

from echocfb.study.evaluation.talkers import speak

RATE = 16000


@pytest.mark.parametrize("seed", range(4))
def test_a_short_cut_holds_a_word_and_not_the_rumble_that_hides_the_pauses(seed):
    time_s = np.arange(4 * RATE) / RATE
    words = np.sin(2 * np.pi * 600 * time_s) * (time_s % 1 > 0.6)
    cut = speak(
        np.random.default_rng(seed), [(words + 0.2 * np.sin(2 * np.pi * 50 * time_s), RATE)], 4000, RATE
    )
    power = np.abs(np.fft.rfft(cut)) ** 2
    assert power[np.fft.rfftfreq(len(cut), 1 / RATE) > 300].sum() > 0.2 * power.sum()
