"""One microphone through the canceller, with the other talkers as the channels of its reference.

Each other microphone is muted while its owner is silent, so the reference holds no voice that is to be kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.files.alignment.fingerprint import HOP_S, Fingerprint
from echocfb.files.alignment.lined_up import LinedUp
from echocfb.files.debleed.engines import Engines
from echocfb.files.debleed.links import DELAY_S, Link
from echocfb.files.debleed.talkers import HANGOVER_FRAMES, LEAD_FRAMES, Talker, find_talkers, widened
from echocfb.files.doubts import listed
from echocfb.files.rehearsal import ended_softly
from echocfb.files.resampling import resampled
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Blocks, Source
from echocfb.files.summary import rounded
from echocfb.files.tally import Ratio, Stretches
from echocfb.files.tape import Tape
from echocfb.files.working_copy import WorkingCopy
from echocfb.limits import MAX_MIC_CHANNELS

MAX_MICS = 8
FIXED_OPTIONS = ("mic_channels", "reference_channels", "delay_ms", "mic_delay_ms")
KEPT_S = 6
REHEARSED_S, REHEARSED_WITHIN_S = 5, 120  # of each other voice
SILENT_FRAMES = 32  # from the nearest word heard, since some are missed under a louder voice
LEAST_BLEED_S, PASSING_DB = 0.5, 6.0


@dataclass(frozen=True)
class MicSummary:
    name: str
    duration_s: float
    talking_s: float
    bleed_removed_db: float | None  # while this person is silent and another talks
    started_s: float | None  # after the first microphone's recorder
    warnings: tuple[str, ...]


def plan_cleanings(mics: Sequence[Source], options: Mapping[str, Any]) -> list["Cleaning"]:
    """Reads all of every microphone, which have to be readable again."""
    if not 2 <= len(mics) <= MAX_MICS:
        raise EchoCfbError(f"debleed takes 2 to {MAX_MICS} microphones, not {len(mics)}")
    if fixed := [name for name in FIXED_OPTIONS if name in options]:
        raise EchoCfbError(f"debleed finds {fixed[0]} itself, so leave it unset")
    for mic in mics:
        if mic.channels > MAX_MIC_CHANNELS:
            raise EchoCfbError(f"{mic.name} has {mic.channels} channels, and the limit is {MAX_MIC_CHANNELS}")
    EchoCanceller(WorkingCopy(mics[0]).sample_rate, **options)  # a bad setting must not cost the search
    talkers = find_talkers(
        [Fingerprint(sanitised(mic, _reading(mic)), mic.sample_rate, mic.channels) for mic in mics]
    )
    return [Cleaning(index, mics, talkers, options) for index in range(len(mics))]


def _reading(source: Source) -> Blocks:
    if source.again is None:
        raise EchoCfbError(f"{source.name} is a pipe, and debleed has to read its inputs more than once")
    return source.again()


class _Voice:
    """Another microphone in this one's time, as loud as its bleed, and only while its owner talks."""

    def __init__(self, other: Source, talker: Talker, link: Link, gain: float, sample_rate: int) -> None:
        self._link, self._gain, self._sample_rate = link, gain, sample_rate
        self._is_talking = talker.is_talking
        mono = (block.mean(axis=1, keepdims=True) for block in sanitised(other, _reading(other)))
        tape = Tape(resampled(mono, round(other.sample_rate * link.speed, 4), sample_rate), 1)
        self._lined_up = LinedUp(tape, sample_rate, link.pieces, KEPT_S)

    def talking(self, times_s: np.ndarray) -> np.ndarray:
        """From 0 to 1."""
        return _at(self._is_talking, self._link.others_time_s(times_s))

    def read(self, start: int, frames: int) -> np.ndarray:
        gate = self.talking(np.arange(start, start + frames) / self._sample_rate + DELAY_S)
        return (self._lined_up.read(start, frames)[:, 0] * gate * self._gain).astype(np.float32)


def _at(by_frame: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    places = np.clip(np.nan_to_num(times_s / HOP_S, nan=-1), -1, len(by_frame))
    first = int(max(places.min(), 0))
    near = by_frame[first : int(places.max()) + 2]
    return np.interp(places, np.arange(first - 1, first + len(near) + 1), np.pad(near, 1))


class Cleaning:
    """Iterate over `blocks()` once, then ask for the `summary()`."""

    def __init__(
        self, index: int, mics: Sequence[Source], talkers: Sequence[Talker], options: Mapping[str, Any]
    ) -> None:
        self.mic = mics[index]
        self._index, self._mics, self._talkers, self._options = index, mics, talkers, options
        self._talker = talkers[index]
        self._is_talking = self._talker.is_talking
        self._is_in_speech = ~widened(~self._is_talking, HANGOVER_FRAMES // 2, LEAD_FRAMES)
        self._may_be_talking = widened(
            self._is_talking, SILENT_FRAMES - LEAD_FRAMES, SILENT_FRAMES - HANGOVER_FRAMES
        )
        self._working = WorkingCopy(self.mic)
        self._rate = self._working.sample_rate
        self._removed, self._removed_between_words, self._kept_bleed = Ratio(), Ratio(), Stretches()

    def blocks(self) -> Blocks:
        voices = self._voices()
        engines = Engines(self._rate, self.mic.channels, len(voices) or 1, self._options)
        self._rehearse(engines)
        # The reference is fed early, so the engine has to begin before the microphone does.
        early = round(2 * DELAY_S * self._rate)
        yield from self._working.restored(
            self._cancelled(engines, voices, -early), engines.latency_samples + early
        )

    def summary(self) -> MicSummary:
        warnings = list(self.mic.warnings)
        if not self._talker.bleeds:
            warnings.append(f"no bleed found: {self.mic.name} shares no sound with the other microphones")
        elif not self._talker.is_talking.any():
            warnings.append(f"{self.mic.name} has no voice of its own: nobody talks into it, or it is a copy")
        if self._kept_bleed.spans:
            warnings.append(f"much of the bleed is still in {self.mic.name} {listed(self._kept_bleed.spans)}")
        ratios = self._removed, self._removed_between_words
        removed_db = next((ratio.db for ratio in ratios if ratio.count > LEAST_BLEED_S * self._rate), None)
        return MicSummary(
            name=self.mic.name,
            duration_s=self._working.mic_frames / self.mic.sample_rate,
            talking_s=round(HOP_S * float(self._is_talking.sum()), 1),
            bleed_removed_db=rounded(removed_db),
            started_s=self._started_s(),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _started_s(self) -> float | None:
        if first := self._talker.bleeds.get(0):
            return round(-(first.link.pieces[0].lag_s or 0), 2) + 0.0
        return None if self._index else 0.0

    def _voices(self) -> list[_Voice]:
        return [
            _Voice(
                self._mics[index],
                self._talkers[index],
                bleed.link,
                float(np.median(bleed.gains)) ** 0.5,
                self._rate,
            )
            for index, bleed in self._talker.bleeds.items()
            if bleed.gains is not None and self._talkers[index].is_talking.any()
        ]

    def _reference(self, voices: list[_Voice], start: int, frames: int) -> np.ndarray:
        return np.column_stack(
            [voice.read(start, frames) for voice in voices] or [np.zeros(frames, np.float32)]
        )

    def _rehearse(self, engines: Engines) -> None:
        """Lets the engines hear each other voice beforehand, so that its first words are removed too."""
        voices, tape, rate = self._voices(), WorkingCopy(self.mic).tape(_reading(self.mic)), self._rate
        heard_s = np.zeros(len(voices))
        seconds = min(len(self._is_talking) * HOP_S, REHEARSED_WITHIN_S) if voices else 0
        for second in range(int(seconds)):
            times_s = np.arange(second, second + 1, HOP_S)
            is_silent = 1 - _at(self._is_talking, times_s)
            heard_s += [np.mean(voice.talking(times_s) * is_silent) for voice in voices]
            tape.forget_before(second * rate)
            mic, reference = tape.read(second * rate, rate), self._reference(voices, second * rate, rate)
            if is_last := np.all(heard_s >= REHEARSED_S) or second + 2 > seconds:
                mic, reference = ended_softly(mic, rate), ended_softly(reference, rate)
            engines.process(mic, reference, np.zeros(len(mic)))
            if is_last:
                return

    def _cancelled(self, engines: Engines, voices: list[_Voice], position: int) -> Blocks:
        tape, latency = self._working.tape(self.mic.blocks()), engines.latency_samples
        while frames := tape.frames_from(position - latency, self._rate):
            tape.forget_before(position - latency)
            mic, reference = (
                tape.read(position - latency, frames + latency),
                self._reference(voices, position, frames),
            )
            times_s = np.arange(position - latency, position - latency + frames) / self._rate
            clean = engines.process(mic[latency:], reference, _at(self._is_in_speech, times_s))
            self._count(mic[:frames], clean, np.count_nonzero(reference, axis=1) > 0, times_s)
            position += frames
            yield clean

    def _count(
        self, mic: np.ndarray, clean: np.ndarray, others_talk: np.ndarray, times_s: np.ndarray
    ) -> None:
        before, after = (np.sum(side**2, axis=1, dtype=float) for side in (mic, clean))
        between, is_bleed = (
            others_talk & (_at(own, times_s) == 0) for own in (self._is_talking, self._may_be_talking)
        )
        self._removed_between_words.add(before[between], after[between])
        self._removed.add(before[is_bleed], after[is_bleed])
        if is_bleed.sum() > LEAST_BLEED_S * self._rate:
            if after[is_bleed].sum() > before[is_bleed].sum() * 10 ** (-PASSING_DB / 10):
                self._kept_bleed.add((times_s[0], times_s[-1]))
            else:
                self._kept_bleed.interrupt()
