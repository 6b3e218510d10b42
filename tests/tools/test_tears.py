"""The soak's check of what a call program heard."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb.live.clocks.stretching import stretched
from tools.tears import LANDMARK_SPACING_FRAMES, find_tears

SENT = np.random.default_rng(0).standard_normal(48_000).astype(np.float32)


def tears(heard):
    return find_tears(SENT, np.concatenate(heard))[0]


@pytest.mark.parametrize("extra_frames", [-15, 0, 15])
def test_a_late_start_and_stretched_blocks_are_no_tear(extra_frames):
    blocks = [stretched(block, 512 + extra_frames) for block in SENT[10_240:30_720].reshape(-1, 512, 1)]
    assert not tears([SENT[700:10_240], np.concatenate(blocks)[:, 0], SENT[30_720:]])


@settings(max_examples=30, deadline=None)
@given(st.integers(3000, 40_000), st.integers(32, 2048), st.sampled_from(["gap", "skip", "repeat"]))
def test_a_gap_a_skip_or_a_repeat_is_found_where_it_is(frame, length, kind):
    before, after = SENT[:frame], SENT[frame:]
    heard = {
        "gap": [before, np.zeros(length, np.float32), after],
        "skip": [before, after[length:]],
        "repeat": [before, before[-length:], after],
    }
    (found,) = tears(heard[kind])
    assert frame - length - 2 * LANDMARK_SPACING_FRAMES <= found <= frame


@pytest.mark.parametrize("filler", [np.zeros(256, np.float32), SENT[8744:9000]])
def test_a_cycle_that_is_overwritten_is_a_tear(filler):
    assert len(tears([SENT[:9000], filler, SENT[9256:]])) == 1


def test_a_recording_that_ends_early_has_a_low_share():
    assert find_tears(SENT, SENT[:12_000])[1] == pytest.approx(0.25, abs=0.01)
