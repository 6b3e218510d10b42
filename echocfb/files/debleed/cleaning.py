"""One microphone through the canceller, with the other talkers as the channels of its reference.

Each other microphone is muted unless its owner is heard to talk, so that the reference holds no voice
that is to be kept.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage

from echocfb.canceller import EchoCanceller, filter_lead_ms, tell_of_voice, view_of
from echocfb.errors import EchoCfbError
from echocfb.files.debleed.links import Fingerprint
from echocfb.files.debleed.report import Report
from echocfb.files.debleed.spectra import FRAME_S, widened
from echocfb.files.debleed.talkers import HANGOVER_FRAMES, LEAD_FRAMES, Talker, find_talkers
from echocfb.files.debleed.voices import DELAY_S, Voice, at_times
from echocfb.files.low_band import with_bass
from echocfb.files.priming import keep_room_tone, prime
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Blocks, Source
from echocfb.files.summary import rounded
from echocfb.files.tape import Tape, forked
from echocfb.files.working_copy import WorkingCopy
from echocfb.limits import MAX_MIC_CHANNELS
from echocfb.outputs import Outputs, joined

MAX_MICS = 8
FIXED_OPTIONS = ("mic_channels", "reference_channels", "delay_ms", "mic_delay_ms")
PRIMED_S, PRIMED_WITHIN_S = 5, 120  # of each other voice
FADE_FRAMES, TAIL_FRAMES = round(0.25 / FRAME_S), round(1.5 / FRAME_S)  # around bleed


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
        self._index, self._mics, self.talker, self._options = index, mics, talker, options
        self._is_talking = self.talker.is_talking
        self._is_in_speech = ~widened(~self._is_talking, HANGOVER_FRAMES // 2, LEAD_FRAMES)
        self._working = WorkingCopy(self.mic)
        self._rate = self._working.sample_rate
        # The reference is fed early, so the engine has to begin before the microphone does. It gets the
        # opening's quietest moment, since a silence would undo what it has learned of the room tone.
        self._lead_in = np.zeros((round(2 * DELAY_S * self._rate), self.mic.channels), np.float32)
        self._report = Report(self.talker)
        near_bleed = widened(self._report.is_bleed, 2 * FADE_FRAMES, TAIL_FRAMES)
        self._cleaned_share = ndimage.uniform_filter1d(1.0 * near_bleed, 2 * FADE_FRAMES).round(6)

    def blocks(self) -> Blocks:
        voices = self._voices()
        options = {**self._options, "mic_channels": self.mic.channels, "reference_channels": len(voices) or 1}
        lead_ms = filter_lead_ms(self._rate, options.get("components", "kalman"), options.get("tail_ms"))
        canceller = EchoCanceller(self._rate, delay_ms=1000 * DELAY_S + lead_ms, **options)
        keep_room_tone(canceller)
        prime(canceller, self._opening(canceller))
        late = len(self._lead_in) + canceller.latency_samples
        yield from self._working.restored(self._cleaned(canceller, voices, late), late)

    def summary(self) -> MicSummary:
        name, talker = self.mic.name, self.talker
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
        if first := self.talker.links.get(0):
            return round(-first.pieces[0].shift_s, 2) + 0.0
        return None if self._index else 0.0

    def _voices(self) -> list[Voice]:
        others = ((self._mics[index], bleed) for index, bleed in self.talker.bleeds.items())
        return [
            Voice(bleed, sanitised(other, _reading(other)), other.sample_rate, self._rate)
            for other, bleed in others
        ]

    def _reference(self, voices: list[Voice], start: int, frames: int) -> np.ndarray:
        return np.column_stack(
            [voice.read(start, frames) for voice in voices] or [np.zeros(frames, np.float32)]
        )

    def _by_turn(
        self, canceller: EchoCanceller, mic: np.ndarray, voices: list[Voice], start: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The microphone and its reference. Process each piece before asking for the next."""
        reference = self._reference(voices, start, len(mic))
        is_talking = at_times(self._is_in_speech, np.arange(start, start + len(mic)) / self._rate) > 0.5
        for first, stop in pairwise([0, *(1 + np.flatnonzero(np.diff(is_talking))), len(mic)]):
            tell_of_voice(canceller, bool(is_talking[first]))
            yield mic[first:stop], reference[first:stop]

    def _opening(self, canceller: EchoCanceller) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The microphone and the reference, until each other voice has been heard alone."""
        voices, tape, rate = self._voices(), WorkingCopy(self.mic).tape(_reading(self.mic)), self._rate
        heard_s, bleeds = np.zeros(len(voices)), self.talker.bleeds.values()
        for second in range(int(min(len(self._is_talking) * FRAME_S, PRIMED_WITHIN_S))):
            if np.all(heard_s >= PRIMED_S):
                return
            times_s = np.arange(second, second + 1, FRAME_S)
            is_silent = 1 - at_times(self._is_talking, times_s)
            heard_s += [np.mean(at_times(bleed.is_on, times_s) * is_silent) for bleed in bleeds]
            tape.forget_before(second * rate)
            frames = tape.frames_from(second * rate, rate)
            if frames:
                mic, size = tape.read(second * rate, frames), len(self._lead_in)
                moments = mic[: frames // size * size].reshape(-1, *self._lead_in.shape)
                self._lead_in = min([self._lead_in, *moments], key=lambda its: np.sum(its**2) or np.inf)
                yield from self._by_turn(canceller, mic, voices, second * rate)

    def _cleaned(self, canceller: EchoCanceller, voices: list[Voice], late: int) -> Blocks:
        """That many frames behind the microphone. It is the linear output while the owner talks.

        What the filters leave of bleed lies far under a voice, so there the suppressor could only do harm.
        """
        tape, settings = self._working.tape(self.mic.blocks()), view_of(canceller).settings

        def outputs() -> Iterator[Outputs]:
            position = canceller.latency_samples - late
            while frames := tape.frames_from(position - canceller.latency_samples, self._rate):
                mic = tape.read(position, frames)
                if position < 0:
                    mic[:-position] = self._lead_in[position:][:frames]
                turns = self._by_turn(canceller, mic, voices, position)
                yield joined([canceller.process_all(*sides) for sides in turns])
                position += frames

        ones, others = forked(outputs(), 2)
        linear = with_bass(tape, Tape((its.linear for its in others), self.mic.channels), settings, late)
        position = 0
        for output in ones:
            clean, frames = output.clean, len(output.clean)
            mic, spared = tape.read(position - late, frames), linear.read(position, frames)
            times_s = np.arange(position - late, position - late + frames) / self._rate
            if not settings.denoise:  # noise has to go from under the voice too
                talking = at_times(self._is_in_speech, times_s)[:, None] if settings.suppress else 1
                clean += talking * (spared - clean)
                shares = at_times(self._cleaned_share, times_s.clip(0, (len(self._is_talking) - 1) * FRAME_S))
                clean = mic + shares.astype(np.float32)[:, None] * (clean - mic)
            self._report.add(mic, clean, times_s)
            position += frames
            linear.forget_before(position)
            tape.forget_before(position - late - self._rate)
            yield clean
