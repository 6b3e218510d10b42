"""Measures a pair as it is cancelled: the microphone, the lined-up reference and the output themselves."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from echocfb.files.echo_left import EchoListener
from echocfb.files.spans import Span
from echocfb.stats import Stats, Status

CALLS_PER_S = 10  # the statistics are read after each
SILENT_POWER = 1e-8  # -80 dBFS, above the dither of 16-bit silence
LEAST_ENERGY = 1e-12  # keeps the ratio of two silences finite
CANCELLING_DB, NOTICEABLE_DB = 3.0, 1.0  # of linear ERLE
# Of the mean over a second's moments. Under a local voice, those between its syllables still show it.
REMOVING_DB, MOMENTS_PER_CALL = 1.5, 3
VOICE_PROBABILITY, VOICE_MARGIN_CALLS = 0.3, 3  # it dips between words
LEAST_STRETCH_S, STRETCH_GAP_S = 3, 10
LOUD_SHARE = 10 ** (-15 / 10)  # of a sound's mean power; its pauses and the room's noise are under that
TURNED_DOWN_DB = 3.0
LEAST_GAP_S = 1.5  # of sound with no reference; two recorders seldom stop closer together


@dataclass
class Ratio:
    """Of the energies before and after."""

    before: float = 0.0
    after: float = 0.0
    count: int = 0

    def add(self, before: np.ndarray, after: np.ndarray) -> None:
        self.before += float(before.sum())
        self.after += float(after.sum())
        self.count += len(before)

    @property
    def db(self) -> float:
        return 10 * math.log10((self.before + LEAST_ENERGY) / (self.after + LEAST_ENERGY))


class Stretches:
    """The times at which something held for several seconds, with no evidence against it in between."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        self._open_s: Span = (0.0, 0.0)
        self._seconds = 0

    def add(self, span: Span) -> None:
        if span[0] - self._open_s[1] > STRETCH_GAP_S:
            self.interrupt()
        self._open_s = (self._open_s[0] if self._seconds else span[0]), span[1]
        self._seconds += 1
        if self._seconds == LEAST_STRETCH_S:
            self.spans.append(self._open_s)
        elif self._seconds > LEAST_STRETCH_S:
            self.spans[-1] = self._open_s

    def interrupt(self) -> None:
        self._seconds = 0


class Tally:
    """It keeps 10 bytes for each call, since what a stretch counts as can depend on what follows."""

    def __init__(self, sample_rate: int, latency_samples: int) -> None:
        self.during_playback = Ratio()
        self.mic_sounded = self.has_cancelled = False
        self.statuses: Counter[Status] = Counter()
        self.kept_echo, self.crosstalk = Stretches(), Stretches()
        self.delays_ms = array("f")  # between the files, in each second that was cancelled
        self.drift_ppm: float | None = None
        self.lag_s = 0.0  # from the lined-up reference to its echo
        self.has_heard_echo = self.judges_voice = False
        self._sample_rate, self._frames = sample_rate, 0
        self._call_s = round(sample_rate / CALLS_PER_S) / sample_rate
        self._listener = EchoListener(sample_rate, latency_samples)
        self._played_until_s = -math.inf
        self._before, self._after = array("f"), array("f")
        self._is_playback, self._is_far_only = array("b"), array("b")
        self._last_voices = [False] * VOICE_MARGIN_CALLS

    @property
    def duration_s(self) -> float:
        return self._frames / self._sample_rate

    @property
    def delay_ms(self) -> float | None:
        return self.delays_ms[-1] if self.delays_ms else None

    def add(
        self,
        mic: np.ndarray,
        reference: np.ndarray,
        output: np.ndarray,
        stats: Sequence[Stats],
        shift_samples: int,
    ) -> None:
        """A second of each, or what is left. `mic` and `output` are in step."""
        span = self.duration_s, (self._frames + len(mic)) / self._sample_rate
        self._frames += len(mic)
        last = stats[-1]
        self.statuses[last.status] += 1
        self.has_cancelled |= last.linear_erle_db > CANCELLING_DB
        self.judges_voice = last.voice_probability is not None
        if last.status == "voice in reference":
            self.crosstalk.add(span)
        before, after, played = (energies(side, len(stats)) for side in (mic, output, reference))
        self.mic_sounded |= bool(before.sum() > SILENT_POWER * len(mic))
        if played.sum() > SILENT_POWER * len(reference):
            self._played_until_s = span[1]
        # Also if most of this second is still the echo of an earlier one.
        is_playback = self._played_until_s + self.lag_s > sum(span) / 2
        is_removing = is_playback and np.mean(decibels(before, after)) > REMOVING_DB
        self._listener.add(reference)
        has_kept_echo = last.status == "echo passing" or (
            is_playback and not is_removing and self._listener.hears_echo_in(output)
        )
        if has_kept_echo:
            self.kept_echo.add(span)
        elif is_removing and last.status == "cancelling":
            self.kept_echo.interrupt()
        is_working = last.linear_erle_db > NOTICEABLE_DB or (is_removing and last.status == "cancelling")
        if last.delay_ms is not None and is_working and last.status != "reference late":
            self.delays_ms.append(last.delay_ms + 1000 * shift_samples / self._sample_rate)
            self.lag_s, self.drift_ppm = max(last.delay_ms, 0) / 1000, last.drift_ppm
        self.has_heard_echo |= has_kept_echo or bool(self.delays_ms)
        if is_playback:
            self.during_playback.add(before, after)
        self._before.extend(before.sum(axis=1).tolist())
        self._after.extend(after.sum(axis=1).tolist())
        self._is_playback.extend([is_playback] * len(stats))
        # An echo that passes is taken for a voice, which must not hide it from the figure.
        self._is_far_only.extend((is_playback & (self._voiceless(stats) | has_kept_echo)).tolist())

    def overall(self) -> Ratio:
        return self._ratio(np.ones(len(self._before), bool))

    def playback(self, gaps: Sequence[Span]) -> Ratio:
        """Where the reference plays, and where it may have but is missing."""
        return self._ratio(np.array(self._is_playback, bool) | self._echo_loud(gaps))

    def far_only(self, gaps: Sequence[Span]) -> Ratio:
        return self._ratio(np.array(self._is_far_only, bool) | self._echo_loud(gaps))

    def echo_loud_s(self, span: Span) -> float:
        """For how much of this time the output is loud enough to hold the echo that is heard elsewhere."""
        return float(np.count_nonzero(self._is_echo_loud(self._calls(span))) * self._call_s)

    def verdict_on_voice(self, spans: Sequence[Span]) -> str:
        """Whose voice went cannot be told from levels, so it counts as kept only if no sound went at all."""
        before, after, calls = np.array(self._before), np.array(self._after), self._within(spans)
        is_loud = before > LOUD_SHARE * before[calls].sum() / max(calls.sum(), 1)
        is_lost = is_loud & (decibels(before, after) > TURNED_DOWN_DB)
        if lost_s := np.count_nonzero(is_lost & calls) * self._call_s:
            return f"{lost_s:.1f} s of sound there was turned down, which may include that voice"
        return "sound was turned down only at other times" if is_lost.any() else "that voice was kept"

    def _calls(self, span: Span) -> slice:
        return slice(*(round(max(time_s, 0) / self._call_s) for time_s in span))

    def _within(self, spans: Sequence[Span]) -> np.ndarray:
        calls = np.zeros(len(self._before), bool)
        for span in spans:
            calls[self._calls(span)] = True
        return calls

    def _echo_loud(self, spans: Sequence[Span]) -> np.ndarray:
        return self._within(spans) & self._is_echo_loud(slice(None))

    def _is_echo_loud(self, calls: slice) -> np.ndarray:
        playback = self.during_playback
        echo = (
            playback.before - playback.after if self.has_cancelled else playback.before
        )  # less a local voice
        least = LOUD_SHARE * echo / max(playback.count, 1) if self.has_heard_echo else math.inf
        return np.array(self._after[calls]) > least

    def _ratio(self, calls: np.ndarray) -> Ratio:
        ratio = Ratio()
        ratio.add(np.array(self._before, float)[calls], np.array(self._after, float)[calls])
        return ratio

    def _voiceless(self, stats: Sequence[Stats]) -> np.ndarray:
        """For each call, whether it is clear of the local voice, whose onset the probability is late for."""
        voices = self._last_voices + [(call.voice_probability or 0) > VOICE_PROBABILITY for call in stats]
        self._last_voices = voices[-VOICE_MARGIN_CALLS:]
        return np.array([not any(voices[n : n + 2 * VOICE_MARGIN_CALLS]) for n in range(len(stats))])


def energies(samples: np.ndarray, calls: int) -> np.ndarray:
    """(call, moment)."""
    moments = calls * MOMENTS_PER_CALL
    rows = samples[: len(samples) // moments * moments].reshape(
        moments, len(samples) // moments * samples.shape[1]
    )
    return np.einsum("ij,ij->i", rows, rows).astype(float).reshape(calls, MOMENTS_PER_CALL)


def decibels(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return 10 * np.log10((before + LEAST_ENERGY) / (after + LEAST_ENERGY))
