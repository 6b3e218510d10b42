"""What happened to a pair: the figures, and warnings about what the user probably did not intend."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from echocfb.files.alignment.lag import MAX_OFFSET_S
from echocfb.files.alignment.shifting import LagScout
from echocfb.files.source import Source
from echocfb.stats import Stats, Status

SILENT_POWER = 1e-8  # -80 dBFS, above the dither of 16-bit silence
CANCELLING_DB = 3.0
LEAST_ENERGY = 1e-12  # keeps the ratio of two silences finite
DELAY_TOLERANCE_MS = 5.0
LEAK_S = 3  # of a status; less was a doubt that passed
PASSING_SHARE = 0.3  # of the recording
PASSING_ADVICE = "leave the tail and the components unset, and play through one loudspeaker"


@dataclass(frozen=True)
class Summary:
    duration_s: float
    sample_rate: int
    channels: int
    erle_db: float | None  # microphone over output while the reference plays; a local voice lowers it
    delay_ms: float | None  # from the reference file to the microphone file, when last heard
    drift_ppm: float | None
    warnings: tuple[str, ...]


class Tally:
    """Adds up a pair second by second."""

    def __init__(self) -> None:
        self._mic_energy = self._output_energy = 0.0
        self._reference_played = self._mic_sounded = self._cancelled = False
        self._statuses: Counter[Status] = Counter()
        self._delay_ms: float | None = None
        self._drift_ppm: float | None = None

    def add(
        self, mic: np.ndarray, reference: np.ndarray, output: np.ndarray, stats: Stats, shift_ms: float
    ) -> None:
        mic_energy = _energy(mic)
        self._statuses[stats.status] += 1
        self._mic_sounded |= mic_energy > SILENT_POWER * len(mic)
        self._cancelled |= stats.linear_erle_db > CANCELLING_DB
        if _energy(reference) > SILENT_POWER * len(reference):
            self._reference_played = True
            self._mic_energy += mic_energy
            self._output_energy += _energy(output)
        if stats.delay_ms is not None:
            self._delay_ms, self._drift_ppm = stats.delay_ms + shift_ms, stats.drift_ppm

    def summarise(
        self, mic: Source, reference: Source, mic_frames: int, scout: LagScout, fixed_delay_ms: float | None
    ) -> Summary:
        erle_db = 10 * math.log10((self._mic_energy + LEAST_ENERGY) / (self._output_energy + LEAST_ENERGY))
        doubt = self._doubt(mic.name, reference.name, scout, fixed_delay_ms)
        return Summary(
            duration_s=mic_frames / mic.sample_rate,
            sample_rate=mic.sample_rate,
            channels=mic.channels,
            erle_db=_rounded(erle_db if self._reference_played else None),
            delay_ms=_rounded(self._delay_ms),
            drift_ppm=_rounded(self._drift_ppm),
            warnings=tuple(dict.fromkeys([*mic.warnings, *reference.warnings, *([doubt] if doubt else [])])),
        )

    def _doubt(self, mic: str, reference: str, scout: LagScout, fixed_delay_ms: float | None) -> str | None:
        if doubt := self.doubt_reference(mic, reference, scout):
            return doubt
        if fixed_delay_ms is None and self._statuses["echo passing"] > PASSING_SHARE * self._statuses.total():
            return f"much of the echo is still in the output: {PASSING_ADVICE}"
        if scout.last_lag is not None:
            return (
                None
                if fixed_delay_ms is None
                else self._doubt_delay(1000 * scout.last_lag.seconds, fixed_delay_ms)
            )
        if not self._mic_sounded:
            return f"the microphone is silent: {mic}"
        if not self._reference_played:
            return f"the reference is silent, so there was no echo to remove: {reference}"
        found_by_canceller = self._delay_ms is not None if fixed_delay_ms is None else self._cancelled
        if found_by_canceller:
            return None
        return (
            f"no echo found: {mic} holds no trace of {reference}; "
            f"do they belong together, and start within {MAX_OFFSET_S} s of each other?"
        )

    def doubt_reference(self, mic: str, reference: str, scout: LagScout) -> str | None:
        if self._statuses["same signal"] > self._statuses.total() / 2:
            return f"{mic} and {reference} are the same signal, so nothing was removed; give what was played"
        is_copy = any(leak.evidence == "copy" for leak in scout.watch.leaks)
        has_echo_too = bool(scout.watch.leaks) and self._delay_ms is not None and self._delay_ms > 0
        if scout.direction.looks_swapped and not (is_copy or has_echo_too):
            return (
                f"the inputs look swapped: {reference} holds an echo of {mic}; give the microphone first, "
                "or if it is, use a reference that does not hear the local voice"
            )
        if scout.watch.leaks or self._statuses["voice in reference"] >= LEAK_S:
            return (
                f"{reference} also holds the local voice of {mic}; that voice was kept, "
                "but a reference with the far end alone gives a cleaner result"
            )
        return None

    def _doubt_delay(self, lag_ms: float, fixed_ms: float) -> str | None:
        is_early = lag_ms < fixed_ms - DELAY_TOLERANCE_MS
        is_beyond_tail = lag_ms > fixed_ms + DELAY_TOLERANCE_MS and not self._cancelled
        if not (is_early or is_beyond_tail):
            return None
        return (
            f"the echo comes at {lag_ms:.0f} ms, {'before' if is_early else 'after'} the fixed delay "
            f"of {fixed_ms:g} ms; leave the delay unset to have it found"
        )


def _energy(samples: np.ndarray) -> float:
    return float(np.einsum("ij,ij->", samples, samples))


def _rounded(figure: float | None) -> float | None:
    return None if figure is None else round(figure, 1) + 0.0  # never "-0.0"
