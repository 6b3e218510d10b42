"""The sink's queue on simulated clocks. Channel 1 is the sound; channel 2, faintly, its time of capture."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb.live.clocks.jitter_buffer import FIRST_S, LARGEST_S, JitterBuffer
from echocfb.live.counters import Dropouts

RATE, BLOCK, CYCLE = 8000, 40, 43
FAINT = 2.0**-30
BACKGROUND_RMS, VOICE_RMS = 0.003, 0.1


@dataclass
class Played:
    time_s: np.ndarray
    captured_s: np.ndarray
    dropouts: int

    def wait_s(self, start_s, end_s=np.inf):
        return (self.time_s - self.captured_s)[(start_s <= self.time_s) & (self.time_s < end_s)]

    def longest_skip_s(self):
        return np.diff(self.captured_s).max()


def play(seconds, *, stalls=(), lost=(), talk=(), ppm=0.0, jitter_s=0.004, fixed_s=None, cycle=CYCLE, seed=0):
    """`stalls` and `talk` are (start, length) in seconds; the blocks at the times in `lost` never come."""
    captured_s = np.arange(seconds * RATE).reshape(-1, BLOCK, 1) / RATE / (1 + ppm * 1e-6)
    captured_s = np.delete(captured_s, [round(time_s * RATE / BLOCK) for time_s in lost], axis=0)
    rng = np.random.default_rng(seed)
    sound = BACKGROUND_RMS * rng.standard_normal(captured_s.shape)
    for start_s, length_s in talk:
        sound[(start_s <= captured_s) & (captured_s < start_s + length_s)] *= VOICE_RMS / BACKGROUND_RMS
    blocks = np.concatenate([sound, FAINT * captured_s], axis=2)
    arrivals_s = captured_s[:, -1, 0] + rng.uniform(0, jitter_s, len(captured_s))
    for start_s, length_s in stalls:
        arrivals_s[(start_s <= arrivals_s) & (arrivals_s < start_s + length_s)] = start_s + length_s
    dropouts = Dropouts()
    jitter_buffer = JitterBuffer(RATE, dropouts, fixed_s)
    queue, cycle_s, times_s, played = np.zeros((0, 2)), 0.0, [], []
    for now_s, block in zip(np.maximum.accumulate(arrivals_s), blocks, strict=True):
        while cycle_s < now_s:
            if len(queue) < cycle:
                jitter_buffer.note_underrun(now_s)
            else:
                times_s.append(cycle_s + np.arange(cycle) / RATE)
                played.append(queue[:cycle, 1] / FAINT)
                queue = queue[cycle:]
            cycle_s += cycle / RATE
        queue = np.concatenate([queue, jitter_buffer.fit(block, len(queue), now_s)])
    return Played(np.concatenate(times_s), np.concatenate(played), dropouts.count)


def test_on_a_calm_machine_the_wait_is_short_and_every_frame_is_played_as_it_came():
    played = play(20)
    assert played.dropouts == 0
    assert played.wait_s(0).max() < FIRST_S + 0.015
    assert np.allclose(np.diff(played.captured_s[RATE * 5 :]), 1 / RATE)


@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_race_the_servers_cycles_cause_no_stretching(seed):
    played = play(20, jitter_s=2 / RATE, cycle=BLOCK, seed=seed)  # half of them come just before one
    assert np.allclose(np.diff(played.captured_s[RATE * 5 :]), 1 / RATE)


@pytest.mark.parametrize("ppm", [-1000, 1000])
def test_drift_leaves_no_gap_and_no_backlog(ppm):
    played = play(60, ppm=ppm)
    assert played.dropouts == 0
    assert played.wait_s(0).max() < FIRST_S + 0.02
    assert played.longest_skip_s() < 1.2 / RATE


@pytest.mark.parametrize("talk", [[], [(1, 9)]])
def test_cycles_that_the_microphone_loses_are_made_up_for(talk):
    assert play(10, lost=np.arange(2, 10, 0.7), talk=talk).dropouts == 0


def test_the_level_is_mended_in_the_pauses_and_the_words_are_left_as_they_are():
    talk = [(2.1, 2), (4.6, 2)]
    played = play(9, stalls=[(1.7, 0.05)], talk=talk)
    for start_s, length_s in talk:
        words_s = played.captured_s[abs(played.captured_s - start_s - length_s / 2) < length_s / 2 - 0.01]
        assert np.allclose(np.diff(words_s), 1 / RATE)
    assert played.wait_s(8).max() < played.wait_s(1.8, 1.9).min() - 0.005


def test_the_buffer_grows_until_it_bridges_the_stalls_and_shrinks_once_they_end():
    played = play(220, stalls=[(start_s, 0.045) for start_s in range(3, 90, 3)])
    assert 1 <= played.dropouts <= 2
    assert played.wait_s(20, 90).min() > 0.045 and played.wait_s(20, 90).max() < 0.08
    assert played.wait_s(215).max() < FIRST_S + 0.015


def test_a_fixed_buffer_stays_as_it_is():
    played = play(40, stalls=[(3, 0.1), (13, 0.1), (23, 0.1)], fixed_s=0.06)
    assert played.dropouts == 3
    assert played.wait_s(35) == pytest.approx(0.068, abs=0.008)


def test_a_long_backlog_is_skipped():
    played = play(8, stalls=[(2, 1.5)])
    assert played.dropouts == 1
    assert played.wait_s(6).max() < 0.07


@settings(max_examples=15, deadline=None)
@given(st.lists(st.floats(0, 0.25), min_size=1, max_size=6), st.integers(0, 1000))
def test_short_stalls_delay_the_voice_but_lose_none_of_it(lengths_s, seed):
    played = play(
        10, stalls=[(1 + 1.3 * index, length_s) for index, length_s in enumerate(lengths_s)], seed=seed
    )
    assert np.diff(played.captured_s).min() > 0 and played.longest_skip_s() < 1.2 / RATE
    assert played.wait_s(0).max() < max(*lengths_s, LARGEST_S) + 0.03
    assert played.dropouts <= len(lengths_s)
