import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb.study.overview import MAX_COLUMNS, Overview

RATE = 8000


@settings(max_examples=15)
@given(st.integers(1, 100 * RATE), st.integers(500, 50_000), st.floats(0, 1, exclude_max=True))
def test_a_click_and_a_tone_are_in_their_places_at_any_length(frames, block_frames, share):
    samples = 0.1 * np.sin(2 * np.pi * 1000 * np.arange(frames) / RATE)
    click = int(share * frames)
    samples[click] = -0.9
    overview = Overview(RATE)
    for start in range(0, frames, block_frames):
        overview.add(samples[start : start + block_frames])
    overview.finish()
    lowest, edges_s = overview.extremes()[0], overview.edges_s
    assert len(lowest) <= MAX_COLUMNS and edges_s[-2] < frames / RATE <= edges_s[-1]
    assert lowest.min() == pytest.approx(-0.9)
    assert edges_s[lowest.argmin()] <= click / RATE < edges_s[lowest.argmin() + 1]
    tone_db = overview.spectrogram_db()[32, 3:-3]  # at 1 kHz
    assert tone_db == pytest.approx(np.full(len(tone_db), 20 * np.log10(0.1 * 256 / 4)), abs=1.5)
