"""The exact lags at which two recordings hold the same sound, from their whitened cross-correlation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocfb.engine.observers.judge import SAME_TIME_S
from echocfb.files.alignment.fingerprint import HOP_S, SOUND_RATE, Fingerprint
from echocfb.files.alignment.likeness import WINDOW_S
from echocfb.files.alignment.search import Match

FRAME_SAMPLES, STEP_SAMPLES = 4096, 2048
STEP_S = STEP_SAMPLES / SOUND_RATE
BINS = slice(128, 1664)  # 250 to 3,250 Hz
CURVE_RATE, REACH_STEPS = 2 * SOUND_RATE, 1600  # 0.1 s to either side of the coarse lag
CONTEXT_S = 8  # before and after the matches, for the turns around them
CLEAR_PEAK, PRESENT_PEAK = 6.0, 4.0  # in deviations of chance
LEAST_PEAKS, MOST_ARRIVALS = 3, 4
SAME_PATH_FRAMES = 2
SAME_LAG_S, WANDER = 0.0005, 1e-4  # between two peaks; and more for each second between them
GONE_SHARE = 1 / 3
TURN_FRAMES = 4  # the least that counts as a turn

_LAGS_S = np.arange(-REACH_STEPS, REACH_STEPS + 1) / CURVE_RATE
_TAPER = np.hanning(FRAME_SAMPLES).astype(np.float32)


@dataclass
class Arrival:
    """A peak that keeps its place: an echo, one of its reflections, or crosstalk."""

    mic_channel: int
    reference_channel: int
    times_s: list[float] = field(default_factory=list)
    lags_s: list[float] = field(default_factory=list)  # from the reference to the microphone

    @property
    def lag_s(self) -> float:
        return self.lags_s[len(self.lags_s) // 2]

    def lag_near(self, time_s: float) -> float:
        first = min(int(np.searchsorted(self.times_s, time_s)), len(self.lags_s) - LEAST_PEAKS)
        return float(np.median(self.lags_s[first : first + LEAST_PEAKS]))


class SoundPath:
    """The matches at one coarse lag, and the correlation in and around them, a quarter of a second apart."""

    def __init__(
        self, mic: Fingerprint, reference: Fingerprint, matches: Sequence[Match], context_s: float = CONTEXT_S
    ) -> None:
        self.matches, self.lag_s = matches, matches[len(matches) // 2].lag * HOP_S
        first = round(max(matches[0].start * HOP_S - context_s, 0) * SOUND_RATE)
        wanted = round((matches[-1].start * HOP_S + WINDOW_S + context_s) * SOUND_RATE) - first
        count = max(mic.sound.rows_from(first, wanted) // STEP_SAMPLES, 1)
        self.times_s = first / SOUND_RATE + STEP_S * np.arange(count)
        middles_s = HOP_S * np.array([match.start for match in matches]) + WINDOW_S / 2
        self.is_matched = np.abs(self.times_s[:, None] - middles_s).min(axis=1) < WINDOW_S / 2 + STEP_S
        heard = _spectra(mic, first, count)
        self._mic_channel = int(_powers(heard).sum(axis=1).argmax())
        played_from = first - round(self.lag_s * SOUND_RATE)
        played = _spectra(reference, played_from, count)
        middles = played_from + STEP_SAMPLES * np.arange(count)
        end = max(played_from, 0) + reference.sound.rows_from(max(played_from, 0), count * STEP_SAMPLES)
        self.is_recorded = (middles >= 0) & (middles < end)  # by the reference
        self.mic_powers, self.reference_powers = _powers(heard)[self._mic_channel], _powers(played)
        self._curves = _correlations(heard[self._mic_channel], played)  # (channel, frame, lag)
        channels = self._curves.max(axis=2).argmax(axis=0)
        curves = self._curves[channels, np.arange(count)]
        self.peaks, self._peak_lags_s = self._peaks(curves)
        self.arrivals = self._arrivals(channels, self.peaks, self._peak_lags_s)  # the most often seen first
        if self.arrivals:
            self.arrivals += self._hidden_arrivals(channels, curves)

    def strength_of(self, arrival: Arrival) -> np.ndarray:
        """In each frame, even where another peak is stronger."""
        lags_s = self._lags_of(arrival)
        near = np.arange(-round(SAME_LAG_S * CURVE_RATE), round(SAME_LAG_S * CURVE_RATE) + 1)
        places = np.clip(REACH_STEPS + np.rint(lags_s * CURVE_RATE)[:, None] + near, 0, 2 * REACH_STEPS)
        return np.take_along_axis(self._curves[arrival.reference_channel], places.astype(int), axis=1).max(
            axis=1
        )

    def gives_way(self, arrival: Arrival) -> np.ndarray:
        """The frames whose sound comes later, with far less of this arrival beside it than is usual."""
        is_its, strength = np.isin(self.times_s, arrival.times_s), self.strength_of(arrival)
        is_after = self._lags_of(arrival)[:, None] + SAME_TIME_S < _LAGS_S
        later = np.max(self._curves[arrival.reference_channel], axis=1, where=is_after, initial=1.0)
        has_less = strength < GONE_SHARE * np.median((strength / later)[is_its]) * later
        # Two loudspeakers take turns as the louder one, so on one side of no lag an arrival has to vanish.
        is_across = (arrival.lag_s <= SAME_TIME_S) & (self._peak_lags_s > SAME_TIME_S)
        is_no_earlier = self._peak_lags_s > np.median(self._peak_lags_s[is_its]) - SAME_TIME_S
        return (later > CLEAR_PEAK) & is_no_earlier & has_less & (is_across | (strength < PRESENT_PEAK))

    def _hidden_arrivals(self, channels: np.ndarray, curves: np.ndarray) -> list[Arrival]:
        """Crosstalk that the loudspeaker plays can be weaker than its own echo.

        So can a side lobe or a mirror image, but those come and go only with their arrival.
        """
        first = min(self.arrivals, key=lambda arrival: arrival.lag_s)
        is_before = self._lags_of(first)[:, None] - SAME_TIME_S > _LAGS_S
        has_first = self.strength_of(first) > CLEAR_PEAK
        return [
            hidden
            for hidden in self._arrivals(channels, *self._peaks(curves * is_before))[:1]
            if changes_of_turn(self.strength_of(hidden) > CLEAR_PEAK, self.gives_way(hidden) & has_first) > 1
        ]

    def _lags_of(self, arrival: Arrival) -> np.ndarray:
        """In each frame, from the coarse lag."""
        return np.interp(self.times_s, arrival.times_s, arrival.lags_s) - self.lag_s

    def _peaks(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = curves[:, 1:-1].argmax(axis=1) + 1
        before, peaks, after = (curves[np.arange(len(curves)), places + step] for step in (-1, 0, 1))
        fractions = np.clip((after - before) / np.maximum(4 * peaks - 2 * (before + after), 1e-9), -1, 1)
        return peaks, self.lag_s + (places + fractions - REACH_STEPS) / CURVE_RATE

    def _arrivals(self, channels: np.ndarray, peaks: np.ndarray, lags_s: np.ndarray) -> list[Arrival]:
        arrivals: list[Arrival] = []
        for frame in np.flatnonzero(self.is_matched & (peaks > CLEAR_PEAK)):
            time_s, lag_s = float(self.times_s[frame]), float(lags_s[frame])
            for arrival in arrivals:
                if abs(arrival.lags_s[-1] - lag_s) <= SAME_LAG_S + WANDER * (time_s - arrival.times_s[-1]):
                    break
            else:
                arrivals.append(arrival := Arrival(self._mic_channel, int(channels[frame])))
            arrival.times_s.append(time_s)
            arrival.lags_s.append(lag_s)
        steady = [arrival for arrival in arrivals if len(arrival.lags_s) >= LEAST_PEAKS]
        return sorted(steady, key=lambda arrival: -len(arrival.lags_s))[:MOST_ARRIVALS]


def find_paths(mic: Fingerprint, reference: Fingerprint, matches: Sequence[Match]) -> list[SoundPath]:
    """A section's matches by lag, without those in which the correlation finds nothing."""
    groups: list[list[Match]] = []
    for match in matches:
        group = next((its for its in groups if abs(its[-1].lag - match.lag) <= SAME_PATH_FRAMES), None)
        if group is None:
            groups.append(group := [])
        group.append(match)
    return [path for group in groups if (path := SoundPath(mic, reference, group)).arrivals]


def changes_of_turn(is_carried: np.ndarray, is_lacking: np.ndarray) -> int:
    """How often frames of one kind give way to the other."""
    runs = groupby(is_lacking[is_carried | is_lacking])
    return sum(a != b for a, b in pairwise(side for side, run in runs if len(list(run)) >= TURN_FRAMES))


def _spectra(fingerprint: Fingerprint, first: int, count: int) -> np.ndarray:
    """(channel, frame, bin). The first frame is centred on that sample."""
    sound = fingerprint.sound.read(first - STEP_SAMPLES, (count + 1) * STEP_SAMPLES).T
    return np.fft.rfft(sliding_window_view(sound, FRAME_SAMPLES, axis=1)[:, ::STEP_SAMPLES] * _TAPER)[
        ..., BINS
    ]


def _powers(spectra: np.ndarray) -> np.ndarray:
    return np.sum(spectra.real**2 + spectra.imag**2, axis=-1) + 1e-20


def _correlations(heard: np.ndarray, played: np.ndarray) -> np.ndarray:
    """Knapp and Carter's phase transform, in deviations of the curve itself."""
    cross = heard * played.conj()
    padded = np.zeros((*cross.shape[:2], FRAME_SAMPLES + 1), np.complex64)
    padded[..., BINS] = cross / (np.abs(cross) + 1e-20)
    curves = np.abs(np.fft.irfft(padded)[..., np.arange(-REACH_STEPS, REACH_STEPS + 1)])
    return curves / (np.sqrt(np.mean(curves**2, axis=2, keepdims=True)) + 1e-20)
