"""Two devices on simulated clocks. Each frame's value is the time at which it was captured."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.clocks.pairing import Pairing
from echocfb.live.clocks.playout import Playout
from echocfb.live.clocks.ring import Ring
from echocfb.live.counters import Dropouts, Durations
from echocfb.live.devices.buffering import SHORT_WAIT_S, Buffering

RATE, BLOCK = 8000, 80


def blocks(name, seconds, *, start_s=0.0, ppm=0.0, lost=(0, 0), stalled=(0, 0), jitter_s=0.03, seed=0):
    """(arrival time, name, frames), in order. Blocks in `lost` never come; those in `stalled` come late."""
    rng = np.random.default_rng(seed)
    times = start_s + np.arange(round(seconds * RATE)).reshape(-1, BLOCK, 1) / RATE / (1 + ppm * 1e-6)
    arrival_s = 0.0
    for block in times:
        due_s = block[-1, 0]
        if not lost[0] <= due_s < lost[1]:
            late_s = stalled[1] - due_s if stalled[0] <= due_s < stalled[1] else rng.uniform(0, jitter_s)
            arrival_s = max(arrival_s, due_s + late_s)
            yield arrival_s, name, block


def pair(seconds, mic=None, reference=None, short_wait_until_s=0):
    """For each paired block: its time, the delay that an instant echo would seem to have, and its wait."""
    dropouts = Dropouts()
    pairing = Pairing(
        RATE,
        mic_channels=1,
        reference_channels=1,
        block_s=BLOCK / RATE,
        latency_s=0.06,
        reference_is_played=False,
        dropouts=dropouts,
        short_wait_s=SHORT_WAIT_S if short_wait_until_s else None,
    )
    events = [
        *blocks("mic", seconds, start_s=0.0123, **mic or {}),
        *blocks("reference", seconds + 1, seed=1, **reference or {}),
    ]
    rows = []
    for now_s, name, block in sorted(events, key=lambda event: event[0]):
        if now_s > short_wait_until_s:
            pairing.lengthen_wait()
        getattr(pairing, name).put(block, now_s)
        if name == "mic" and (taken := pairing.take(now_s)):
            mic_s, reference_s = (frames[-1, 0] for frames in taken)
            rows.append((mic_s, reference_s - mic_s, now_s - mic_s))
    return *np.array(rows).T, dropouts.count


def test_jitter_never_moves_the_pairing():
    _, delay_s, wait_s, dropouts = pair(20)
    assert np.ptp(delay_s) < 0.5 / RATE
    assert 0.02 < delay_s[0] < 0.04
    assert wait_s.max() < 0.1
    assert dropouts == 0


def test_a_low_latency_pairing_hardly_waits_until_it_is_told_to():
    time_s, delay_s, _, dropouts = pair(10, short_wait_until_s=5)
    assert np.abs(delay_s[time_s < 4.9]).max() < 0.012
    assert delay_s[time_s > 5.5] == pytest.approx(pair(10)[1][0], abs=1 / RATE)
    assert dropouts == 1


@pytest.mark.parametrize("stalled", [["mic"], ["reference"], ["mic", "reference"]])
def test_a_stall_that_loses_nothing_leaves_the_pairing_as_it_was(stalled):
    time_s, delay_s, _, _ = pair(10, **{name: {"stalled": (3, 4.5)} for name in stalled})
    assert np.ptp(delay_s[(time_s < 2.9) | (time_s > 4.5)]) < 0.5 / RATE


@pytest.mark.parametrize("first, second", [("mic", "reference"), ("reference", "mic")])
def test_after_a_stall_of_both_it_does_not_matter_which_catches_up_first(first, second):
    stalls = {first: {"stalled": (3, 4.5)}, second: {"stalled": (3, 4.55)}}
    _, delay_s, _, dropouts = pair(10, **stalls)
    assert np.ptp(delay_s) < 0.5 / RATE
    assert dropouts == 0


@pytest.mark.parametrize("device", ["mic", "reference"])
@pytest.mark.parametrize("lost_s", [0.04, 0.15, 1.0])
def test_lost_frames_are_counted_and_the_pairing_recovers(device, lost_s):
    time_s, delay_s, wait_s, dropouts = pair(10, **{device: {"lost": (3, 3 + lost_s)}})
    after = time_s > 4.5 + lost_s
    assert np.abs(delay_s[after] - delay_s[0]).max() < 0.01
    assert wait_s[after].max() < 0.1
    assert 1 <= dropouts <= 2


@pytest.mark.parametrize("ppm", [-1000, 1000])
def test_drift_makes_neither_the_reference_late_nor_the_wait_long(ppm):
    _, delay_s, wait_s, dropouts = pair(100, reference={"ppm": ppm})
    assert delay_s.min() > 0 and wait_s.max() < 0.12
    assert 3 <= dropouts <= 6  # 100 ms of drift, in steps of 20 ms


def test_the_microphone_goes_on_without_its_reference():
    time_s, _, wait_s, dropouts = pair(6, reference={"lost": (3, 99)})
    assert time_s[-1] > 5.5 and wait_s.max() < 0.4
    assert dropouts == 1


def play_out(seconds, **source):
    dropouts = Dropouts()
    playout = Playout(1, JitterBuffer(RATE, dropouts, Buffering(BLOCK / RATE, 0.06, None).device_queue_s))
    events = [*blocks("source", seconds + 1, jitter_s=0.015, **source), *blocks("sink", seconds, jitter_s=0)]
    played = []
    for now_s, name, block in sorted(events, key=lambda event: event[0]):
        if now_s > seconds:
            break
        if name == "source":
            playout.write(block, now_s)
        else:
            played.append(playout.take(BLOCK)[:, 0])
    played = np.concatenate(played)
    return played, np.arange(len(played)) / RATE - played, dropouts.count


@pytest.mark.parametrize("ppm", [-1000, 0, 1000])
def test_an_output_device_on_another_clock_plays_without_a_gap(ppm):
    played, wait_s, dropouts = play_out(100, ppm=ppm)
    assert dropouts == 0
    assert np.abs(np.diff(played[RATE:]) * RATE - 1).max() < 0.2  # no frame skipped or repeated
    assert wait_s[RATE:].max() < 0.11


def test_an_output_device_catches_up_after_a_stall():
    _, wait_s, dropouts = play_out(8, stalled=(2, 3))
    assert dropouts == 1
    assert wait_s[5 * RATE :].max() < 0.11


@given(
    st.integers(1, 20), st.lists(st.integers(0, 45), max_size=8), st.integers(-10, 200), st.integers(0, 60)
)
def test_a_ring_gives_its_latest_frames_and_silence_elsewhere(capacity, sizes, start, count):
    ring = Ring(capacity, 2)
    for size in sizes:
        ring.write(np.outer(1 + ring.written + np.arange(size), [1, -1]))
    positions = start + np.arange(count)
    held = (positions >= max(sum(sizes) - capacity, 0)) & (positions < sum(sizes))
    assert np.array_equal(ring.read(start, count), np.outer((1 + positions) * held, [1, -1]))


def test_callback_quantiles_are_within_a_bin():
    durations, times_s = Durations(), np.random.default_rng(0).lognormal(-8, 1, 20_000)
    for time_s in times_s:
        durations.add(time_s)
    for share in (0.5, 0.999):
        assert durations.quantile_s(share) == pytest.approx(np.quantile(times_s, share), rel=0.04)
    assert durations.worst_s == times_s.max()
