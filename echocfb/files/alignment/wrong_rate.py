"""Notices that one recording plays too fast or too slowly, because its header gives the wrong rate."""

import numpy as np
import soxr

from echocfb.files.alignment.fingerprint import HOP_S, SOUND_RATE, Fingerprint, features_of, samples_for
from echocfb.files.alignment.likeness import WINDOW_FRAMES, WINDOW_S, best_places

USUAL_RATES = (8_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 88_200, 96_000)
LARGEST_FACTOR = 3
WINDOWS, SPACING_S = 32, 2  # at most, and at least
CONVINCING = 8.0  # likeness, in deviations of chance


def likeliest_factor(
    mic: Fingerprint,
    reference: Fingerprint,
    mic_rate: int,
    reference_rate: int,
    heard_s: float,
    reach_s: float,
) -> float | None:
    """By which the reference would have to be sped up to match some of the first `heard_s` of `mic`."""
    samples = mic.sound.rows_from(0, round(heard_s * SOUND_RATE))
    count = min(max(samples // (SPACING_S * SOUND_RATE), 1), WINDOWS)
    starts = np.linspace(0, samples, count, endpoint=False, dtype=int)
    stop = round((heard_s + reach_s) / HOP_S)
    factors = {rate / reference_rate for rate in USUAL_RATES} | {mic_rate / rate for rate in USUAL_RATES}
    evidence = {}
    for factor in sorted(factors - {1.0}):
        if 1 / LARGEST_FACTOR <= factor <= LARGEST_FACTOR:
            windows = np.array([_slowed_window(mic, start, factor) for start in starts])
            likeness = best_places(windows, reference, -WINDOW_FRAMES, stop)[0].max(axis=1)
            evidence[factor] = np.maximum(likeness - CONVINCING, 0).sum()
    return max(evidence, key=evidence.__getitem__) if any(evidence.values()) else None


def _slowed_window(mic: Fingerprint, start: int, factor: float) -> np.ndarray:
    sound = mic.sound.read(start, round(2 * WINDOW_S * SOUND_RATE / factor))
    slowed = soxr.resample(sound, SOUND_RATE, SOUND_RATE * factor, "LQ")
    return features_of(slowed[: samples_for(WINDOW_FRAMES + 2)])[1:-1]


def rate_warning(mic: str, mic_rate: int, reference: str, reference_rate: int, factor: float) -> str:
    """The sound cannot tell which of the two headers is wrong, but often only one can be."""
    suspects = ((reference, reference_rate, reference_rate * factor), (mic, mic_rate, mic_rate / factor))
    claims = [
        f"{name} says {stated} Hz but was recorded at {round(true)} Hz"
        for name, stated, true in suspects
        if round(true) in USUAL_RATES
    ]
    return (
        f"a sample rate is wrong: {', or '.join(claims)}; the reference was resampled to match, "
        f"and the output says {mic_rate} Hz as the microphone does"
    )
