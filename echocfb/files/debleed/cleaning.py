"""One microphone through the canceller, with the other talkers as the channels of its reference.

Each other microphone is muted unless its owner is heard to talk, so that the reference holds no voice
that is to be kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.files.debleed.engines import DELAY_S, Engines
from echocfb.files.debleed.links import Fingerprint
from echocfb.files.debleed.report import Report
from echocfb.files.debleed.spectra import FRAME_S, widened
from echocfb.files.debleed.talkers import HANGOVER_FRAMES, LEAD_FRAMES, Talker, find_talkers
from echocfb.files.debleed.voices import Voice, at_times
from echocfb.files.rehearsal import ended_softly
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Blocks, Source
from echocfb.files.summary import rounded
from echocfb.files.working_copy import WorkingCopy
from echocfb.limits import MAX_MIC_CHANNELS

MAX_MICS = 8
FIXED_OPTIONS = ("mic_channels", "reference_channels", "delay_ms", "mic_delay_ms")
REHEARSED_S, REHEARSED_WITHIN_S = 5, 120  # of each other voice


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
    return [Cleaning(index, mics, talker, options) for index, talker in enumerate(talkers)]


def _reading(source: Source) -> Blocks:
    if source.again is None:
        raise EchoCfbError(f"{source.name} is a pipe, and debleed has to read its inputs more than once")
    return source.again()


class Cleaning:
    """Iterate over `blocks()` once, then ask for the `summary()`."""

    def __init__(
        self, index: int, mics: Sequence[Source], talker: Talker, options: Mapping[str, Any]
    ) -> None:
        self.mic = mics[index]
        self._index, self._mics, self._talker, self._options = index, mics, talker, options
        self._is_talking = self._talker.is_talking
        self._is_in_speech = ~widened(~self._is_talking, HANGOVER_FRAMES // 2, LEAD_FRAMES)
        self._working = WorkingCopy(self.mic)
        self._rate = self._working.sample_rate
        self._report = Report(self._talker)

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
        name, talker = self.mic.name, self._talker
        removed_db, findings = self._report.findings(name)
        warnings = list(self.mic.warnings)
        warnings += [
            f"{self._mics[index].name} is a copy of {name}, so neither was taken out of the other"
            for index in talker.copies
        ]
        if not talker.links:
            warnings.append(f"no bleed found: {name} shares no sound with the other microphones")
        elif len(talker.copies) < len(talker.links):
            if not talker.is_talking.any():
                warnings.append(f"{name} has no voice of its own: nobody talks into it")
            warnings += findings
        return MicSummary(
            name=self.mic.name,
            duration_s=self._working.mic_frames / self.mic.sample_rate,
            talking_s=round(FRAME_S * float(self._is_talking.sum()), 1),
            bleed_removed_db=rounded(removed_db),
            started_s=self._started_s(),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _started_s(self) -> float | None:
        if first := self._talker.links.get(0):
            return round(-first.pieces[0].shift_s, 2) + 0.0
        return None if self._index else 0.0

    def _voices(self) -> list[Voice]:
        others = ((self._mics[index], bleed) for index, bleed in self._talker.bleeds.items())
        return [
            Voice(bleed, sanitised(other, _reading(other)), other.sample_rate, self._rate)
            for other, bleed in others
        ]

    def _reference(self, voices: list[Voice], start: int, frames: int) -> np.ndarray:
        return np.column_stack(
            [voice.read(start, frames) for voice in voices] or [np.zeros(frames, np.float32)]
        )

    def _rehearse(self, engines: Engines) -> None:
        """Lets the engines hear each other voice beforehand, so that its first words are removed too."""
        voices, tape, rate = self._voices(), WorkingCopy(self.mic).tape(_reading(self.mic)), self._rate
        heard_s, bleeds = np.zeros(len(voices)), self._talker.bleeds.values()
        seconds = min(len(self._is_talking) * FRAME_S, REHEARSED_WITHIN_S) if voices else 0
        for second in range(int(seconds)):
            times_s = np.arange(second, second + 1, FRAME_S)
            is_silent = 1 - at_times(self._is_talking, times_s)
            heard_s += [np.mean(at_times(bleed.is_on, times_s) * is_silent) for bleed in bleeds]
            tape.forget_before(second * rate)
            mic, reference = tape.read(second * rate, rate), self._reference(voices, second * rate, rate)
            if is_last := np.all(heard_s >= REHEARSED_S) or second + 2 > seconds:
                mic, reference = ended_softly(mic, rate), ended_softly(reference, rate)
            engines.process(mic, reference, np.zeros(len(mic)))
            if is_last:
                return

    def _cancelled(self, engines: Engines, voices: list[Voice], position: int) -> Blocks:
        tape, latency = self._working.tape(self.mic.blocks()), engines.latency_samples
        while frames := tape.frames_from(position - latency, self._rate):
            tape.forget_before(position - latency)
            mic, reference = (
                tape.read(position - latency, frames + latency),
                self._reference(voices, position, frames),
            )
            times_s = np.arange(position - latency, position - latency + frames) / self._rate
            clean = engines.process(mic[latency:], reference, at_times(self._is_in_speech, times_s))
            self._report.add(mic[:frames], clean, times_s)
            position += frames
            yield clean
