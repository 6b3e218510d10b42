"""Has the engine listen to a stretch of the sketches. Every fine measurement of a pair is made here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller, view_of
from echocfb.engine.view import Findings
from echocfb.files.alignment.sketch import SKETCH_RATE, Sketch

Span = tuple[float, float]  # of the microphone, in seconds

STEP_SAMPLES = 1024
PLACED_LAG_S = (
    0.15  # where the estimator gets a coarse lag, well clear of what the engine takes for crosstalk
)
COARSE_ERROR_S = 0.1
CONFIRMATIONS, SURE_SIGNIFICANCE, LEAST_SIGHTINGS = 3, 9.0, 3
SAME_LAG_S, WANDER = 0.0005, 1e-4  # between two sightings; and more for each second between them
FILTER_LEAD_S, FILTER_TAIL_MS = 0.02, 128
LEAST_TRIAL_S = 3
TRIAL_RMS = 0.05  # of both sides, so that no gain decides a trial
TRIAL_BINS, TRIAL_BANDS = slice(32, 416), 24  # 250 to 3,250 Hz
MIC_FIRST_S = -0.002  # within the engine's lookahead, where it has to tell crosstalk from a late reference
FRACTIONS_SAMPLES = np.arange(-2, 2.01, 0.125)  # around a lag, which drifts and is rounded

_OMEGA = 2 * np.pi * np.arange(STEP_SAMPLES)[TRIAL_BINS] / STEP_SAMPLES


@dataclass
class Arrival:
    """A peak of the delay estimator: an echo, one of its reflections, or crosstalk."""

    times_s: list[float] = field(default_factory=list)
    lags_s: list[float] = field(default_factory=list)  # from the reference to the microphone
    significance: float = 0.0

    @property
    def lag_s(self) -> float:
        return self.lags_s[len(self.lags_s) // 2]


class Listener:
    def __init__(self, mic: Sketch, reference: Sketch) -> None:
        self._mic, self._reference = mic, reference

    def arrivals(self, spans: Sequence[Span], coarse_lag_s: float) -> list[Arrival]:
        """The most often sighted first."""
        shift_s = round((coarse_lag_s - PLACED_LAG_S) * SKETCH_RATE) / SKETCH_RATE
        spans = merged([(start_s - PLACED_LAG_S, end_s) for start_s, end_s in spans])
        arrivals: list[Arrival] = []
        last_significance = 0.0
        for time_s, findings in self._findings(spans, shift_s, delay_ms=0, tail_ms=24):
            # A peak lingers in the estimator after its sound has ended.
            is_sounding = findings.significance > 0.9 * last_significance
            last_significance = findings.significance
            if findings.peak_ms is not None and findings.confirmations >= CONFIRMATIONS and is_sounding:
                _add_sighting(arrivals, time_s, shift_s + findings.peak_ms / 1000, findings.significance)
        arrivals = [arrival for arrival in arrivals if abs(arrival.lag_s - coarse_lag_s) < COARSE_ERROR_S]
        sure = [
            a for a in arrivals if a.significance > SURE_SIGNIFICANCE and len(a.lags_s) >= LEAST_SIGHTINGS
        ]
        return sorted(sure, key=lambda arrival: -len(arrival.lags_s))

    def hears_crosstalk(self, spans: Sequence[Span], lag_s: float) -> bool:
        """The verdict of the engine's detector on this lag, once it has heard all of the spans."""
        verdicts = [found.crosstalk_ms is not None for _, found in self._findings(spans, lag_s - MIC_FIRST_S)]
        return any(verdicts[-1:])

    def forward_db(self, spans: Sequence[Span], lag_s: float) -> np.ndarray:
        """How much of the microphone the engine's filters explain by the reference, at this lag.

        Each direction gets one channel: with more sources, this one would always do better.
        """
        reference = _loudest(_spliced(self._reference, spans, lag_s - FILTER_LEAD_S))
        return _explained_db(_loudest(_spliced(self._mic, spans, 0)), reference, tail_ms=FILTER_TAIL_MS)

    def backward_db(self, spans: Sequence[Span], lag_s: float) -> np.ndarray:
        """How much of the reference they explain by the microphone."""
        reference = _loudest(_spliced(self._reference, spans, lag_s + FILTER_LEAD_S))
        return _explained_db(reference, _loudest(_spliced(self._mic, spans, 0)), tail_ms=FILTER_TAIL_MS)

    def cancelled_db(self, spans: Sequence[Span], shift_s: float) -> float:
        """How well the engine does with this shift, when it is left to find the arrivals itself."""
        mic = _loudest(_spliced(self._mic, spans, 0))
        return float(_explained_db(mic, _spliced(self._reference, spans, shift_s)).mean())

    def copied_db(self, spans: Sequence[Span], lag_s: float) -> np.ndarray:
        """How much of each step a gain and a delay alone explain, in either direction."""
        mic, reference = (
            _spectra(_loudest(side).reshape(-1, STEP_SAMPLES)) * _OMEGA  # or the lowest harmonic would decide
            for side in (_spliced(self._mic, spans, 0), _spliced(self._reference, spans, lag_s))
        )
        shared = ((mic * reference.conj()) @ np.exp(1j * np.outer(_OMEGA, FRACTIONS_SAMPLES))).real
        powers = np.sum(np.abs(mic) ** 2, axis=1) * np.sum(np.abs(reference) ** 2, axis=1)
        return -10 * np.log10(np.maximum(1 - np.max(shared**2, axis=1) / (powers + 1e-40), 1e-6))

    def gain_db(self, spans: Sequence[Span], lag_s: float) -> float:
        """The microphone over the reference, in the usual step."""
        mic, reference = (
            np.sum(side.reshape(len(side) // STEP_SAMPLES, -1) ** 2, axis=1) + 1e-20
            for side in (_spliced(self._mic, spans, 0), _spliced(self._reference, spans, lag_s))
        )
        return float(10 * np.log10(np.median(mic / reference)))

    def _findings(
        self, spans: Sequence[Span], shift_s: float, **options: Any
    ) -> Iterator[tuple[float, Findings]]:
        mic, reference = _loudest(_spliced(self._mic, spans, 0)), _spliced(self._reference, spans, shift_s)
        canceller = _linear_canceller(reference, **options)
        view = view_of(canceller)
        position = 0
        for start_s, steps in map(_steps, spans):
            canceller.expect_delay_change()  # or a peak would linger across the splice
            for offset in steps:
                step = slice(position, position := position + STEP_SAMPLES)
                canceller.process(mic[step], reference[step])
                yield start_s + offset / SKETCH_RATE, view.findings


def merged(spans: Sequence[Span], gap_s: float = 1e-6) -> list[Span]:
    """Spans in order of time, with those that are at most `gap_s` apart made one."""
    joined: list[Span] = []
    for start_s, end_s in spans:
        if joined and start_s <= joined[-1][1] + gap_s:
            joined[-1] = joined[-1][0], max(end_s, joined[-1][1])
        else:
            joined.append((start_s, end_s))
    return joined


def _add_sighting(arrivals: list[Arrival], time_s: float, lag_s: float, significance: float) -> None:
    for arrival in sorted(arrivals, key=lambda arrival: abs(arrival.lags_s[-1] - lag_s)):
        if abs(arrival.lags_s[-1] - lag_s) <= SAME_LAG_S + WANDER * (time_s - arrival.times_s[-1]):
            break
    else:
        arrivals.append(arrival := Arrival())
    arrival.times_s.append(time_s)
    arrival.lags_s.append(lag_s)
    arrival.significance = max(arrival.significance, significance)


def _linear_canceller(reference: np.ndarray, **options: Any) -> EchoCanceller:
    return EchoCanceller(SKETCH_RATE, reference_channels=reference.shape[1], suppress=False, **options)


def _explained_db(target: np.ndarray, source: np.ndarray, **options: Any) -> np.ndarray:
    """Each step's linear ERLE, once the filters have heard it all before.

    It is the mean over bands, so that whatever else sounds costs both directions alike.
    """
    target, source = (side * (TRIAL_RMS / (side.std() + 1e-12)) for side in (target, source))
    canceller = _linear_canceller(source, **options)
    for _ in range(-(-LEAST_TRIAL_S * SKETCH_RATE // len(target))):
        canceller.process(target, source)
    left = canceller.process(target, source)[canceller.latency_samples :]
    steps = len(left) // STEP_SAMPLES
    before, after = (
        _band_powers(side[: steps * STEP_SAMPLES, 0].reshape(steps, -1)) for side in (target, left)
    )
    return np.mean(10 * np.log10(np.maximum(before / (after + 1e-20), 1)), axis=1)


def _spectra(steps: np.ndarray) -> np.ndarray:
    return np.fft.rfft(steps * np.hanning(STEP_SAMPLES))[:, TRIAL_BINS]


def _band_powers(steps: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(_spectra(steps)).reshape(len(steps), TRIAL_BANDS, -1) ** 2, axis=2)


def _steps(span: Span) -> tuple[float, range]:
    return span[0], range(0, round((span[1] - span[0]) * SKETCH_RATE), STEP_SAMPLES)


def _spliced(sketch: Sketch, spans: Sequence[Span], shift_s: float) -> np.ndarray:
    shift = round(shift_s * SKETCH_RATE)
    stretches = [
        sketch.sound.read(round(start_s * SKETCH_RATE) - shift, len(steps) * STEP_SAMPLES)
        for start_s, steps in map(_steps, spans)
    ]
    return np.concatenate(stretches)


def _loudest(sound: np.ndarray) -> np.ndarray:
    return sound[:, [np.einsum("ij,ij->j", sound, sound).argmax()]]
