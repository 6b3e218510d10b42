"""One call with a voice agent, for every framework: what is said when, the caller's room, and the scores."""

import asyncio
import time
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from echocfb.study.evaluation.levels import level_dbfs, ratio_db, voice_loss_db
from echocfb.study.evaluation.rooms import simulated_room
from echocfb.study.evaluation.scenes import make_scene

VOICE_RATE = 24000
SENTENCE_S, BARGE_IN_S = 2.5, 1.5
ECHO_FLOOR_DB, VOICE_LOSS_DB = 30, 3
LATENCY_S = 0.02


def pcm(samples):
    return np.round(np.clip(samples, -1, 0.9999) * 32768).astype("<i2").tobytes()


def floats(data):
    return np.frombuffer(data, "<i2") / 32768


def sentences(seed, count, seconds=SENTENCE_S):
    voice = make_scene(seed, sample_rate=VOICE_RATE, seconds=count * seconds, reference_dbfs=-22).reference
    return np.split(voice, count)


def barge_in(seed, rate, seconds=BARGE_IN_S):
    return make_scene(seed, sample_rate=rate, seconds=seconds, far_talk=(), near_talk=[(0, 9)]).near


class Room:
    """The caller's loudspeaker, room and microphone, and the network's delay both ways."""

    def __init__(self, seed, rate, delay_s):
        self.rate, self._rng = rate, np.random.default_rng(seed)
        self._response = np.pad(simulated_room(self._rng, rate), (round(delay_s * rate), 0)) / 2
        self._air = np.zeros(60 * rate)
        self._position = 0

    def talk(self, voice):
        self._air[self._position :][: len(voice)] += voice

    def hear(self, played):
        """As much of the microphone as was played."""
        if played.any():
            echo = signal.fftconvolve(played, self._response)
            self._air[self._position :][: len(echo)] += echo
        start, self._position = self._position, self._position + len(played)
        return self._air[start : self._position] + self._rng.standard_normal(len(played)) * 10 ** (-75 / 20)


@dataclass
class Take:
    """What went into the filter and what the agent heard, with the stretches that hold only echo."""

    rate: int
    voice: np.ndarray
    mic: bytearray = field(default_factory=bytearray)
    heard: bytearray = field(default_factory=bytearray)
    echoes: dict = field(default_factory=dict)
    warnings: list = field(default_factory=list)  # of echocfb's

    async def only_echo(self, name, seconds):
        start = len(self.mic) // 2
        await asyncio.sleep(seconds)
        self.echoes[name] = slice(start, len(self.mic) // 2)

    def scores(self):
        """Each stretch's ERLE, and the loss of the caller's voice."""
        mic, heard = floats(self.mic), floats(self.heard)[round(LATENCY_S * self.rate) :]
        erle_db = {name: ratio_db(mic[span], heard[span]) for name, span in self.echoes.items()}
        assert all(level_dbfs(mic[span]) > -45 for span in self.echoes.values())
        start = np.argmax(signal.correlate(mic, self.voice, "valid"))
        spoken = slice(start, start + len(self.voice))
        return erle_db, voice_loss_db(self.voice, heard[spoken], self.rate)


def check(take):
    erle_db, loss_db = take.scores()
    assert min(erle_db.values()) > ECHO_FLOOR_DB, erle_db
    assert loss_db < VOICE_LOSS_DB
    assert take.warnings == []


@dataclass
class Interruptions:
    """When a framework took its user to be talking, in a call whose caller talks only at the end."""

    times_s: list = field(default_factory=list)
    voice_starts_s: float = np.inf
    were_cut_short: list | None = None  # for each sentence, where the framework tells

    def note(self):
        self.times_s.append(time.monotonic())

    async def script(self, seed, say, room, voice_db):
        """Three sentences that only echo, and a fourth that the caller talks into."""
        *echoing, last = sentences(seed, 4)
        for sentence in echoing:
            await say(sentence)
            await asyncio.sleep(SENTENCE_S + 0.5)
        await say(last)
        await asyncio.sleep(0.8)
        voice = barge_in(seed, room.rate) * 10 ** (voice_db / 20)
        powers = np.mean(voice.reshape(-1, room.rate // 100) ** 2, axis=1)
        self.voice_starts_s = time.monotonic() + np.argmax(powers > powers.mean() / 10) / 100
        room.talk(voice)
        await asyncio.sleep(BARGE_IN_S + 0.5)

    @property
    def false_count(self):
        return sum(time_s < self.voice_starts_s for time_s in self.times_s)

    @property
    def barge_in_s(self):
        """From the voice's first 10 ms within 10 dB of its mean power. Infinite if it was missed."""
        return min(
            (s - self.voice_starts_s for s in self.times_s if s >= self.voice_starts_s), default=np.inf
        )
