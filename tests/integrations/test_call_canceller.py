"""Calls on a simulated clock, whose microphone is late, uneven or absent."""

import tracemalloc

import numpy as np
import pytest
import soxr
from call import ECHO_FLOOR_DB, VOICE_LOSS_DB, VOICE_RATE, Room, barge_in, floats, pcm, sentences

from echocfb.integrations.audio_format import Format
from echocfb.integrations.call_canceller import CallCanceller
from echocfb.study.evaluation.levels import ratio_db, voice_loss_db

FORMAT = Format(VOICE_RATE, 1)
TICK, TICKS_PER_BLOCK, LATENCY = 240, 5, 480  # 10 ms, and LiveKit's blocks of 50


class Call:
    def __init__(self, seed, delay_s=0.2, echoes=True):
        self.tick, self.room, self.echoes = 0, Room(seed, VOICE_RATE, delay_s), echoes
        self.canceller = CallCanceller(FORMAT, {}, lambda: self.tick / 100)
        self.queued, self.is_paused, self.on_its_way = np.zeros(0), False, []
        self.mic, self.heard, self.longest_hold_s = bytearray(), bytearray(), 0

    def say(self, speech):
        self.canceller.play(pcm(speech), FORMAT)
        self.queued = np.concatenate([self.queued, speech])

    def run(self, seconds, network="prompt"):
        """Returns the stretch of the microphone that came meanwhile."""
        start = len(self.mic) // 2
        for _ in range(round(100 * seconds)):
            self.tick += 1
            played, self.queued = np.split(self.queued, [0 if self.is_paused else TICK])
            self.on_its_way.append(pcm(self.room.hear(np.pad(played, (0, TICK - len(played))) * self.echoes)))
            if network == "muted":
                self.on_its_way.clear()
            while network == "prompt" and len(self.on_its_way) >= TICKS_PER_BLOCK:
                block = b"".join(self.on_its_way[:TICKS_PER_BLOCK])
                del self.on_its_way[:TICKS_PER_BLOCK]
                self.mic += block
                self.heard += self.canceller.process(block, FORMAT).audio
                self.longest_hold_s = max(self.longest_hold_s, FORMAT.seconds(self.mic[len(self.heard) :]))
        return slice(start, len(self.mic) // 2)

    def erle_db(self, span):
        return ratio_db(floats(self.mic)[span], floats(self.heard)[LATENCY:][span])


def settled_call(seed=1):
    call, (first, second) = Call(seed), sentences(seed, 2, 4)
    call.run(0.3)
    call.say(first)
    call.run(4.53)
    call.say(second)
    return call


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("delay_s, mic_starts_s", [(0.3, 0.08), (0.7, 0)])
def test_the_first_echo_is_removed_however_late_it_comes(seed, delay_s, mic_starts_s):
    call = Call(seed, delay_s)
    call.say(sentences(seed, 1)[0])
    call.run(mic_starts_s, "muted")
    assert call.erle_db(call.run(3.3)) > ECHO_FLOOR_DB
    assert len(call.heard) == len(call.mic) and call.longest_hold_s <= 0.45


@pytest.mark.parametrize("played_rate", [16000, 22050, 48000])
def test_the_first_echo_is_removed_after_silence_at_another_rate_and_the_queue_stays_in_step(played_rate):
    call, speech = Call(1, 0.3), np.pad(sentences(1, 1, 5)[0], (VOICE_RATE * 2 + 7, 0))
    call.run(0.1)
    call.queued = speech
    call.canceller.play(pcm(soxr.resample(speech, VOICE_RATE, played_rate)), Format(played_rate, 1))
    call.run(2)
    spans = [call.run(seconds) for seconds in (1.5, 0.5, 2)]
    call.run(0.1)
    assert min(map(call.erle_db, spans)) > ECHO_FLOOR_DB


def test_a_microphone_that_goes_away_during_the_greeting_leaves_no_growing_record():
    call = Call(1)
    call.say(sentences(1, 1)[0])
    call.run(0.2)
    tracemalloc.start()
    for _ in range(300):
        call.tick += 100
        call.canceller.play(bytes(FORMAT.size(1)), FORMAT)
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept_bytes < FORMAT.size(100)


def test_a_caller_with_no_echo_who_talks_over_the_greeting_is_held_only_briefly_and_loses_no_sample():
    call, voice = Call(1, echoes=False), barge_in(1, VOICE_RATE)
    call.say(sentences(1, 1, 4)[0])
    call.run(0.4)
    call.room.talk(voice)
    call.run(1.3)
    assert 0 < call.longest_hold_s <= 0.25 and len(call.heard) == len(call.mic)
    call.longest_hold_s = 0
    call.room.talk(voice)
    call.run(1)
    heard = floats(call.heard)[40 * TICK + LATENCY :][: 130 * TICK]
    assert call.longest_hold_s == 0
    assert voice_loss_db(voice[: len(heard)], heard, VOICE_RATE) < VOICE_LOSS_DB


def test_blocks_that_are_held_up_still_meet_their_reference():
    call = settled_call()
    call.run(1)
    call.run(0.8, "stalled")
    assert call.erle_db(call.run(2)) > ECHO_FLOOR_DB


@pytest.mark.parametrize("muted_s", [0.7, 1.5, 30])
def test_a_microphone_that_stops_for_a_while_finds_the_reference_in_step(muted_s):
    call = settled_call()
    call.say(np.tile(sentences(2, 1, 4)[0], 9))
    call.run(1)
    call.run(muted_s, "muted")
    call.run(1)
    assert call.erle_db(call.run(2)) > ECHO_FLOOR_DB


@pytest.mark.parametrize("seed", range(3))
def test_chunks_that_come_a_little_late_leave_no_gap_in_the_reference_as_they_leave_none_in_the_sound(seed):
    call, (first, second) = Call(seed, delay_s=0.03), sentences(seed, 2, 4)
    call.say(first)
    start = call.run(4.53).stop
    call.queued, late_s = second, 0.0
    for index, chunk in enumerate(np.split(second, 100)):
        call.canceller.play(pcm(chunk), FORMAT)
        late_s, was_late_s = 0.01 * (index % 9 == 8), late_s
        call.run(0.04 + late_s - was_late_s)
    assert call.erle_db(slice(start, call.run(0.2).start)) > ECHO_FLOOR_DB + 15
    assert len(call.heard) == len(call.mic)


def test_an_agent_may_talk_for_longer_than_the_queue_holds_before_a_microphone_comes():
    call = Call(1)
    for _ in range(70):
        call.canceller.play(bytes(FORMAT.size(10)), FORMAT)
        call.tick += 1000
    assert call.canceller.canceller.queued_ms < 12_000


def test_a_pause_a_resume_and_a_flush_take_effect_between_two_blocks():
    call = settled_call()
    start = call.run(1.01).start
    call.canceller.pause()
    call.is_paused = True
    assert call.erle_db(slice(start, call.run(0.62).stop - LATENCY)) > ECHO_FLOOR_DB
    call.canceller.resume()
    call.is_paused = False
    start = call.run(1.53).start
    call.canceller.flush()
    call.queued = np.zeros(0)
    assert call.erle_db(slice(start, call.run(0.6).stop - LATENCY)) > ECHO_FLOOR_DB


def call_cut_before_its_reference(voice_starts_s):
    """The device drops 40 ms more than it is thought to. The caller starts that long after the cut."""
    call, voice = settled_call(), barge_in(1, VOICE_RATE)
    voice = voice[np.argmax(np.abs(voice) > voice.std()) :]
    call.room.talk(np.pad(voice, (round((1.54 + voice_starts_s) * VOICE_RATE), 0)))
    call.run(1.5)
    call.queued = np.zeros(0)
    call.run(0.04)
    call.canceller.flush()
    return call, voice


@pytest.mark.parametrize("voice_starts_s", [-0.1, 0.1, 0.2])
def test_muting_the_click_of_an_interruption_spares_a_caller_who_talks_then(voice_starts_s):
    call, voice = call_cut_before_its_reference(voice_starts_s)
    call.run(1)
    heard = floats(call.heard)[LATENCY + round((4.83 + 1.54 + voice_starts_s) * VOICE_RATE) :]
    first = voice[: round(0.3 * VOICE_RATE)]
    assert voice_loss_db(first, heard[: len(first)], VOICE_RATE) < VOICE_LOSS_DB
