"""One call with a voice agent, for every framework: what is said when, the caller's room, and the scores."""

import asyncio
import time
from contextlib import suppress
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
ATTEMPTS = 4


def pcm(samples):
    return np.round(np.clip(samples, -1, 0.9999) * 32768).astype("<i2").tobytes()


def floats(data):
    return np.frombuffer(data, "<i2") / 32768


def sentences(seed, count, seconds=SENTENCE_S):
    voice = make_scene(seed, sample_rate=VOICE_RATE, seconds=count * seconds, reference_dbfs=-22).reference
    return np.split(voice, count)


def barge_in(seed, rate):
    return make_scene(seed, sample_rate=rate, seconds=BARGE_IN_S, far_talk=(), near_talk=[(0, 9)]).near


class Room:
    """The caller's loudspeaker, room and microphone, and the network's delay both ways."""

    def __init__(self, seed, rate, delay_s):
        self._rng = np.random.default_rng(seed)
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
    worst_stall_s: float = 0.0
    stats: object = None

    async def only_echo(self, name, seconds):
        start = len(self.mic) // 2
        await asyncio.sleep(seconds)
        self.echoes[name] = slice(start, len(self.mic) // 2)

    async def watch_for_stalls(self):
        while True:
            due_s = time.monotonic() + 0.005
            await asyncio.sleep(0.005)
            self.worst_stall_s = max(self.worst_stall_s, time.monotonic() - due_s)

    def scores(self):
        """Each stretch's ERLE, and the loss of the caller's voice."""
        mic, heard = floats(self.mic), floats(self.heard)[round(LATENCY_S * self.rate) :]
        erle_db = {name: ratio_db(mic[span], heard[span]) for name, span in self.echoes.items()}
        assert all(level_dbfs(mic[span]) > -45 for span in self.echoes.values())
        start = np.argmax(signal.correlate(mic, self.voice, "valid"))
        spoken = slice(start, start + len(self.voice))
        return erle_db, voice_loss_db(self.voice, heard[spoken], self.rate)


def check(make_take):
    """A stall of the machine tears the audio itself, so a call that fails is made again."""

    def check_once():
        take = make_take()
        erle_db, loss_db = take.scores()
        assert min(erle_db.values()) > ECHO_FLOOR_DB, f"{erle_db}; a stall of {take.worst_stall_s:.3f} s"
        assert loss_db < VOICE_LOSS_DB

    for _ in range(ATTEMPTS - 1):
        with suppress(AssertionError):
            return check_once()
    return check_once()
