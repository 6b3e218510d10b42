"""Seeded recordings of a conversation with a microphone for each person, whose voices are known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from echocfb.study.evaluation import levels
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.scenes import Turns
from echocfb.study.evaluation.talkers import speak

SPEECH_RMS, NOISE_RMS = 0.05, 1e-4  # -26 and -80 dBFS
DIRECT_S, CLOSE_ROOM_GAIN = 0.002, 0.15  # a close microphone has little of the room
BLEED_LAGS_S = (0.002, 0.010)
REVERBERATION_S = 0.4
LEANING_DB, LEANING_S = -10.0, 0.001


@dataclass(frozen=True, eq=False)
class Podcast:
    """Signals are (person, frames)."""

    sample_rate: int
    turns: Sequence[Turns]
    mics: np.ndarray
    voices: np.ndarray  # each in its own microphone

    def talking(self, person: int, lingering_s: float = 0.0) -> np.ndarray:
        times_s = np.arange(self.mics.shape[1]) / self.sample_rate
        spans = [
            (start_s <= times_s) & (times_s < end_s + lingering_s) for start_s, end_s in self.turns[person]
        ]
        return np.any([np.zeros(len(times_s), bool), *spans], axis=0)

    def others_talking(self, person: int) -> np.ndarray:
        return np.any([self.talking(other) for other in range(len(self.turns)) if other != person], axis=0)

    def voice_loss_db(self, person: int, output: np.ndarray) -> float:
        during = self.talking(person)
        return levels.voice_loss_db(self.voices[person, during], output[during], self.sample_rate)

    def worst_turn_loss_db(self, person: int, output: np.ndarray) -> float:
        """Of the turns in which their microphone was on."""
        spans = (_span(turn, self.sample_rate) for turn in self.turns[person])
        voice, rate = self.voices[person], self.sample_rate
        return max(
            (levels.voice_loss_db(voice[at], output[at], rate) for at in spans if voice[at].any()),
            default=0.0,
        )

    def changed(self, person: int, from_s: float, *, gain: float = 1.0, latency_s: float = 0.0) -> "Podcast":
        """With a step in one microphone. A gain of 0 mutes it."""
        first, late = round(from_s * self.sample_rate), round(latency_s * self.sample_rate)
        mics, voices = self.mics.copy(), self.voices.copy()
        for side in (mics, voices):
            side[person, first:] = gain * np.roll(side[person], late)[first:]
        return replace(self, mics=mics, voices=voices)

    def with_copy(self, person: int, gain: float) -> "Podcast":
        """With a safety copy of one microphone as the last."""
        mics, voices = (np.vstack([side, gain * side[person]]) for side in (self.mics, self.voices))
        return replace(self, turns=[*self.turns, self.turns[person]], mics=mics, voices=voices)

    def bleed_removed_db(self, person: int, output: np.ndarray) -> float:
        """While this person is silent and another talks."""
        during = self.others_talking(person) & ~self.talking(person, REVERBERATION_S)
        return levels.ratio_db(self.mics[person, during], output[during])


def taking_turns(people: int, turn_s: float = 3, rounds: int = 2) -> list[Turns]:
    """Each in turn, and at last each together with the next."""
    turns: list[list[tuple[float, float]]] = [[] for _ in range(people)]
    talkers = [{person} for _ in range(rounds) for person in range(people)]
    talkers += [{person, (person + 1) % people} for person in range(0, people, 2)]
    for number, some in enumerate(talkers):
        for person in some:
            turns[person].append((number * turn_s, (number + 1) * turn_s))
    return list(turns)


def make_podcast(
    seed: int,
    turns: Sequence[Turns],
    *,
    sample_rate: int = 16000,
    bleed_db: float = -13.0,
    bleed_lags_s: tuple[float, float] = BLEED_LAGS_S,
    gains_db: Sequence[float] | None = None,
    has_room: bool = True,
    is_distant: bool = False,
    leaning: tuple[int, int] | None = None,
    material: Material | None = None,
) -> Podcast:
    """`gains_db` turn each whole microphone down or up, with its noise.

    `leaning` is a person and one of their turns, in which they are further from their own microphone.
    """
    rng, material, people = np.random.default_rng(seed), material or Material(), len(turns)
    frames = round(max(end_s for its in turns for _, end_s in its) * sample_rate)
    recordings = [voice for side in material.draw_voices(rng) for voice in side]
    rooms = iter(material.draw_rooms(rng, people**2, sample_rate))
    heard = np.zeros((people, people, frames))  # by microphone, then by person
    for person, its_turns in enumerate(turns):
        speech = np.zeros(frames)
        for span in (_span(turn, sample_rate) for turn in its_turns):
            voice = [recordings[person % len(recordings)]]
            speech[span] = SPEECH_RMS * speak(rng, voice, span.stop - span.start, sample_rate)
        for mic in range(people):
            path = np.array(next(rooms)) if has_room else np.ones(1)
            if mic != person:
                path = np.pad(path, (round(rng.uniform(*bleed_lags_s) * sample_rate), 0))
                heard[mic, person] = 10 ** (bleed_db / 20) * _through(path, speech)
                continue
            leant = np.zeros(frames)
            if leaning and leaning[0] == person:
                span = _span(its_turns[leaning[1]], sample_rate)
                leant[span] = speech[span]
                further = np.pad(path, (round(LEANING_S * sample_rate), 0))
                heard[mic, person] = 10 ** (LEANING_DB / 20) * _through(further, leant)
            path[round(DIRECT_S * sample_rate) :] *= 1 if is_distant else CLOSE_ROOM_GAIN
            heard[mic, person] += _through(path, speech - leant)
    gains = 10 ** (np.array(gains_db or [0] * people)[:, None] / 20)
    mics = gains * (heard.sum(axis=1) + NOISE_RMS * rng.standard_normal((people, frames)))
    voices = gains * np.einsum("iin->in", heard)
    return Podcast(sample_rate, turns, mics.astype(np.float32), voices.astype(np.float32))


def _span(turn: tuple[float, float], sample_rate: int) -> slice:
    return slice(round(turn[0] * sample_rate), round(turn[1] * sample_rate))


def _through(path: np.ndarray, speech: np.ndarray) -> np.ndarray:
    """As loud as it was."""
    sound = signal.oaconvolve(speech, path)[: len(speech)]
    return sound * np.linalg.norm(speech) / (np.linalg.norm(sound) or 1)
