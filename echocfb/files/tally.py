"""Adds up a pair second by second, as it is cancelled."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from echocfb.files.alignment.likeness import WINDOW_S
from echocfb.files.alignment.listening import Span
from echocfb.files.alignment.passages import Passage
from echocfb.files.alignment.search import CERTAIN
from echocfb.files.alignment.sketch import HOP_S
from echocfb.stats import Stats, Status

CALLS_PER_S = 10  # the statistics are read after each
SILENT_POWER = 1e-8  # -80 dBFS, above the dither of 16-bit silence
LEAST_ENERGY = 1e-12  # keeps the ratio of two silences finite
CANCELLING_DB, NOTICEABLE_DB = 3.0, 1.0  # of linear ERLE
# Of the mean over a second's moments. Under a local voice, those between its syllables still show it.
REMOVING_DB, MOMENTS_PER_CALL = 1.5, 3
VOICE_PROBABILITY, VOICE_MARGIN_CALLS = 0.3, 2
LEAST_FAR_ONLY_CALLS = 5
LEAST_STRETCH_S, STRETCH_GAP_S = 3, 10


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
    def __init__(self, sample_rate: int) -> None:
        self.during_playback, self._far_only = Ratio(), Ratio()
        self.mic_sounded = self.has_cancelled = False
        self.statuses: Counter[Status] = Counter()
        self.kept_echo, self.crosstalk = Stretches(), Stretches()
        self.delay_ms: float | None = None
        self.drift_ppm: float | None = None
        self._sample_rate, self._frames = sample_rate, 0
        self._last_voices = [False] * VOICE_MARGIN_CALLS

    @property
    def far_only_db(self) -> float | None:
        return self._far_only.db if self._far_only.count >= LEAST_FAR_ONLY_CALLS else None

    def add(
        self,
        mic: np.ndarray,
        reference: np.ndarray,
        output: np.ndarray,
        stats: Sequence[Stats],
        shift_samples: int,
        passages: Sequence[Passage],
    ) -> None:
        """`mic` and `output` are in step. `passages` include those that the scout heard in this second."""
        span = self._frames / self._sample_rate, (self._frames + len(mic)) / self._sample_rate
        self._frames += len(mic)
        last = stats[-1]
        self.statuses[last.status] += 1
        self.has_cancelled |= last.linear_erle_db > CANCELLING_DB
        if last.status == "voice in reference":
            self.crosstalk.add(span)
        before, after, played = (_energies(side, len(stats)) for side in (mic, output, reference))
        self.mic_sounded |= bool(before.sum() > SILENT_POWER * len(mic))
        is_removing = np.mean(10 * np.log10((before + LEAST_ENERGY) / (after + LEAST_ENERGY))) > REMOVING_DB
        likeness = _echo_likeness(passages, span)
        has_kept_echo = last.status == "echo passing" or (likeness >= CERTAIN and not is_removing)
        if has_kept_echo:
            self.kept_echo.add(span)
        elif likeness and is_removing:
            self.kept_echo.interrupt()
        is_working = last.linear_erle_db > NOTICEABLE_DB or (likeness and is_removing)
        if last.delay_ms is not None and is_working and last.status != "reference late":
            self.delay_ms, self.drift_ppm = (
                last.delay_ms + 1000 * shift_samples / self._sample_rate,
                last.drift_ppm,
            )
        is_voiceless = self._voiceless(stats)
        if played.sum() > SILENT_POWER * len(reference):
            self.during_playback.add(before, after)
            if last.voice_probability is not None and likeness:
                # An echo that passes is taken for a voice, which must not hide it from this figure.
                is_far_only = is_voiceless | has_kept_echo
                self._far_only.add(before[is_far_only], after[is_far_only])

    def _voiceless(self, stats: Sequence[Stats]) -> np.ndarray:
        """For each call, whether it is clear of the local voice, whose onset the probability is late for."""
        voices = self._last_voices + [(call.voice_probability or 0) > VOICE_PROBABILITY for call in stats]
        self._last_voices = voices[-VOICE_MARGIN_CALLS:]
        return np.array([not any(voices[n : n + 2 * VOICE_MARGIN_CALLS]) for n in range(len(stats))])


def _energies(samples: np.ndarray, calls: int) -> np.ndarray:
    """(call, moment)."""
    moments = calls * MOMENTS_PER_CALL
    rows = samples[: len(samples) // moments * moments].reshape(
        moments, len(samples) // moments * samples.shape[1]
    )
    return np.einsum("ij,ij->i", rows, rows).astype(float).reshape(calls, MOMENTS_PER_CALL)


def _echo_likeness(passages: Sequence[Passage], span: Span) -> float:
    """How clearly the scout heard an echo at this time. Zero if it did not."""
    middle_s = sum(span) / 2
    for passage in passages:
        is_crosstalk = any(
            start_s < span[1] and span[0] < end_s for start_s, end_s in passage.crosstalk_spans
        )
        for match in passage.matches if passage.lag_s is not None and not is_crosstalk else ():
            if 0 <= middle_s - match.start * HOP_S < WINDOW_S:
                return match.likeness
    return 0.0
