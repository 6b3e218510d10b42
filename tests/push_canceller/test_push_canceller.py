import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from echocfb import EchoCanceller, EchoCfbError, PushCanceller
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.scenes import make_scene

RATE, VOICE_RATE = 16000, 24000
TICK, VOICE_TICK = 160, 240  # 10 ms
SPEED = 10  # of the speech synthesiser, in times real time
SENTENCE_TICKS = 400
GAP_TICKS = (0, 30, 500, 100, 30, 250, 60)  # before each sentence
FLUSHED_AFTER_TICKS = {2: 170, 4: 230}  # by sentence
SETTLED_SENTENCE = 2


@dataclass
class Agent:
    """A voice agent's side of a call. Each sentence starts to sound up to 60 ms after it is first pushed."""

    events: dict  # tick: audio to push, or None to flush
    mic: np.ndarray
    played: np.ndarray  # what a paired caller would have had
    settled: np.ndarray  # where the echo is, from the settled sentence on


def make_agent(seed, material=None, jitter_ms=60):
    rng, material = np.random.default_rng(seed), material or Material()
    ticks = sum(GAP_TICKS) + SENTENCE_TICKS * len(GAP_TICKS)
    voice = make_scene(seed, sample_rate=VOICE_RATE, seconds=ticks / 100, material=material).reference
    events, played, tick = {}, np.zeros(ticks * VOICE_TICK), 0
    for index, gap_ticks in enumerate(GAP_TICKS):
        tick += gap_ticks
        sentence = voice[tick * VOICE_TICK :][: SENTENCE_TICKS * VOICE_TICK]
        for step, piece in enumerate(np.split(sentence, SENTENCE_TICKS // SPEED)):
            events[tick + step] = piece
        start = tick * VOICE_TICK + round(rng.uniform(0, jitter_ms / 1000) * VOICE_RATE)
        if index == SETTLED_SENTENCE:
            settled_from = tick * TICK
        tick += FLUSHED_AFTER_TICKS.get(index, SENTENCE_TICKS)
        if index in FLUSHED_AFTER_TICKS:
            events[tick] = None
            sentence = sentence[: tick * VOICE_TICK - start]
        played[start : start + len(sentence)] = sentence
    played = soxr.resample(played[: (tick + 30) * VOICE_TICK], VOICE_RATE, RATE)
    room = np.pad(material.draw_rooms(rng, 1, RATE)[0], (round(0.06 * RATE), 0))
    echo = signal.oaconvolve(played, room)[: len(played)]
    mic = echo * played.std() / echo.std() + rng.standard_normal(len(echo)) * 10 ** (-70 / 20)
    return Agent(events, mic, played, np.arange(len(mic)) >= settled_from)


def run_pushed(agent, **options):
    canceller = PushCanceller(RATE, reference_rate=VOICE_RATE, **options)
    output = []
    with ThreadPoolExecutor(1) as speech_thread:
        for tick, block in enumerate(agent.mic.reshape(-1, TICK)):
            if tick in agent.events:
                piece = agent.events[tick]
                call = (canceller.flush_reference,) if piece is None else (canceller.push_reference, piece)
                speech_thread.submit(*call).result()
            output.append(canceller.process(block))
    return np.concatenate(output)


@pytest.mark.parametrize("seed", range(4))
def test_a_pushed_reference_with_gaps_flushes_and_jitter_cancels_like_paired_calls(seed):
    agent = make_agent(seed)
    paired, pushed = EchoCanceller(RATE).process(agent.mic, agent.played), run_pushed(agent)
    paired_db, pushed_db = (
        ratio_db(agent.mic[agent.settled], out[agent.settled]) for out in (paired, pushed)
    )
    assert paired_db > 15
    assert pushed_db > min(paired_db - 3, 30)


def test_a_reference_pushed_ahead_gives_the_output_of_paired_calls():
    scene = make_scene(seconds=2, stereo="independent")
    mic, reference = (np.round(part * 32768).astype(np.int16) for part in (scene.mic, scene.reference))
    canceller = PushCanceller(RATE, reference_channels=2)
    canceller.push_reference(reference.tobytes())
    paired = EchoCanceller(RATE, reference_channels=2)
    assert canceller.process(mic.tobytes()) == paired.process(mic, reference).tobytes()
    assert canceller.stats == paired.stats and canceller.latency_samples == paired.latency_samples


def taken(canceller, count):
    """The reference that reaches the filters with the next frames."""
    canceller.process(np.zeros(count))
    return canceller._canceller._buffers.reference[0, :count].copy()


@pytest.fixture
def references(monkeypatch):
    """The reference blocks that reach the canceller, and "hint" wherever it was told of a delay change."""
    seen, process = [], PushCanceller.process

    def spy(canceller, mic):
        inner = canceller._canceller
        output, controller = process(canceller, mic), inner._engines[0].controller
        seen.extend(["hint"] * controller.expects_step)  # It waits there until a block is full.
        controller.expects_step = False
        seen.append(inner._buffers.reference[0, : len(mic)].tolist())
        return output

    monkeypatch.setattr(PushCanceller, "process", spy)
    return seen


def test_the_canceller_is_warned_when_the_reference_resumes_and_only_then(references):
    canceller, mic = PushCanceller(RATE), np.zeros(2)
    buffer = np.array([1.0, 2, 3])
    canceller.push_reference(buffer)
    buffer += 3  # the caller may reuse its buffer
    canceller.process(mic), canceller.process(mic), canceller.process(np.zeros(63))  # a gap of 4 ms
    canceller.push_reference(buffer)
    canceller.process(mic)
    canceller.flush_reference()
    canceller.push_reference(np.array([7.0, 8, 9, 10]))
    canceller.process(mic), canceller.process(mic)
    assert references == [[1, 2], [3, 0], [0] * 63, "hint", [4, 5], "hint", [7, 8], [9, 10]]


def test_a_pause_keeps_the_queue_and_a_resume_may_skip_its_start(references):
    canceller, mic = PushCanceller(8000), np.zeros(2)
    canceller.push_reference(np.arange(1.0, 7))
    canceller.process(mic)
    canceller.pause_reference()
    canceller.push_reference(np.arange(7.0, 13))
    canceller.process(mic)
    assert canceller.queued_ms == 10 / 8
    canceller.resume_reference()
    canceller.process(mic)
    canceller.resume_reference()  # as LiveKit does before every sentence
    canceller.process(mic)
    canceller.pause_reference()
    canceller.resume_reference(skip_ms=3 / 8)
    canceller.process(mic)
    canceller.pause_reference()
    canceller.flush_reference()
    canceller.resume_reference(skip_ms=1000)
    canceller.process(mic)
    assert references == [[1, 2], [0, 0], "hint", [3, 4], [5, 6], "hint", [10, 11], [0, 0]]
    for skip_ms in (-1, np.nan, np.inf, "200"):
        with pytest.raises(EchoCfbError, match="skip_ms"):
            canceller.resume_reference(skip_ms)


def test_a_flush_keeps_exactly_what_was_played_before_it(references):
    canceller = PushCanceller(RATE, reference_rate=VOICE_RATE)
    canceller.push_reference(np.ones(VOICE_RATE))
    canceller.process(np.zeros(10 * TICK))
    canceller.flush_reference()
    canceller.process(np.zeros(10 * TICK))
    assert np.sum(references) == pytest.approx(10 * TICK, abs=1)


@pytest.mark.parametrize("keep_ms", [None, 30, 5000])
def test_a_sentence_ends_whole_and_leaves_nothing_for_the_next(references, keep_ms):
    canceller = PushCanceller(RATE, reference_rate=VOICE_RATE)
    canceller.push_reference(np.ones(10 * VOICE_TICK))
    if keep_ms:
        canceller.flush_reference(keep_ms)
    canceller.process(np.zeros(20 * TICK))
    assert np.sum(references[-1]) == pytest.approx((3 if keep_ms == 30 else 10) * TICK, abs=1)
    canceller.push_reference(np.zeros(VOICE_TICK))
    canceller.process(np.zeros(TICK))
    assert not np.any(references[-1])


def test_racing_threads_lose_and_reorder_nothing(references):
    canceller, ramp = PushCanceller(RATE), np.arange(1, 30_001) / 32768
    with ThreadPoolExecutor(2) as threads:
        pushing = threads.submit(lambda: [canceller.push_reference(piece) for piece in np.split(ramp, 3000)])
        copying = threads.submit(lambda: [pickle.dumps(canceller) for _ in range(5)])
        while not pushing.done():
            canceller.process(np.zeros(7))
        pushing.result(), copying.result()
    while canceller.queued_ms:
        canceller.process(np.zeros(1000))
    taken = np.concatenate([block for block in references if block != "hint"])
    assert np.array_equal(taken[taken != 0], ramp)


def test_a_pickled_canceller_carries_on_identically_and_reset_starts_afresh():
    scene = make_scene(seconds=2)
    voice = soxr.resample(scene.reference, RATE, 44100)
    canceller = PushCanceller(RATE, reference_rate=44100)
    canceller.push_reference(voice[:50_001])
    start = canceller.process(scene.mic[:RATE])
    twin = pickle.loads(pickle.dumps(canceller))
    for each in (canceller, twin):
        each.push_reference(voice[50_001:])
    assert np.array_equal(twin.process(scene.mic[RATE:-99]), canceller.process(scene.mic[RATE:-99]))
    canceller.reset()
    canceller.push_reference(voice[:50_001])
    assert np.array_equal(canceller.process(scene.mic[:RATE]), start)


def test_bad_input_is_named_and_costs_no_reference(references):
    for rate in (4000, 24000.5, "24000"):
        with pytest.raises(EchoCfbError, match="reference_rate"):
            PushCanceller(RATE, reference_rate=rate)
    canceller = PushCanceller(8000)
    canceller.push_reference(np.ones(2))
    with pytest.raises(EchoCfbError, match="reference has shape"):
        canceller.push_reference(np.zeros((10, 2)))
    with pytest.raises(EchoCfbError, match="ahead of the microphone"):
        canceller.push_reference(np.zeros(601 * 8000, np.int16))
    with pytest.raises(EchoCfbError, match="mic has 3 bytes"):
        canceller.process(bytes(3))
    canceller.process(np.zeros(3))
    assert references == [[1, 1, 0]]


@given(st.lists(st.tuples(st.sampled_from(["push", "take", "flush", "skip"]), st.integers(0, 8000))))
def test_the_queue_behaves_like_a_list_however_long_it_grows(steps):
    canceller, model, values = PushCanceller(8000, suppress=False), [], iter(range(1, 10**9))
    for action, count in steps:
        if action == "push":
            block = [next(values) % 9973 + 1 for _ in range(3 * count)]
            canceller.push_reference(np.array(block, np.float32))
            model += block
        elif action == "take":
            count = min(count, len(model))
            assert taken(canceller, count).tolist() == model[:count]
            del model[:count]
        elif action == "skip":
            canceller.resume_reference(skip_ms=count / 8)
            del model[:count]
        else:
            canceller.flush_reference(keep_ms=count / 8)
            del model[count:]
        assert canceller.queued_ms == len(model) / 8


@pytest.mark.parametrize(
    "rates", [(24000, 16000), (8000, 48000), (44100, 48000), (44101, 16000), (192000, 8000)]
)
def test_a_pushed_tone_reaches_the_filters_clean_and_one_above_the_band_does_not(rates):
    def heard(frequency_hz):
        canceller = PushCanceller(rates[1], reference_rate=rates[0])
        canceller.push_reference(np.sin(2 * np.pi * frequency_hz * np.arange(rates[0]) / rates[0]))
        return np.concatenate([taken(canceller, count) for count in (777, 1, 2000, 3000)])[777:]

    tone = heard(frequency_hz := 0.4 * min(rates))
    phases = 2 * np.pi * frequency_hz * np.arange(len(tone)) / rates[1]
    parts, left = np.linalg.lstsq(np.column_stack([np.sin(phases), np.cos(phases)]), tone)[:2]
    assert np.hypot(*parts) == pytest.approx(1, abs=0.01) and 10 * np.log10(np.sum(tone**2) / left[0]) > 70
    if rates[0] > rates[1]:
        assert ratio_db(tone, heard(0.52 * rates[1])) > 70


def test_one_pass_gives_what_paired_calls_give():
    scene, canceller = make_scene(seconds=2, near_talk=[(1, 2)]), PushCanceller(RATE)
    canceller.push_reference(scene.reference)
    outputs = canceller.process_all(scene.mic), EchoCanceller(RATE).process_all(scene.mic, scene.reference)
    assert all(map(np.array_equal, *(vars(each).values() for each in outputs)))
