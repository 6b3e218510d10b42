"""Measures how far the echo lags the reference in a few seconds of a pair, in either direction.

Both signals are whitened, so that their cross-correlation is a sketch of the echo path, and a peak counts
by how far it stands above what unrelated signals would give.
"""

from dataclasses import dataclass

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from echocfb.limits import MAX_DELAY_MS

WINDOW_S = 4  # long enough to hear an echo under a voice, short enough that drift does not smear it
MAX_OFFSET_S = 2  # between the starts of the two recordings
EARLIEST_LAG_S = -MAX_OFFSET_S - 0.4  # a reference may also be logged late
LATEST_LAG_S = MAX_OFFSET_S + MAX_DELAY_MS / 1000 + 0.25
ZERO_LAG_S = -0.0003  # zero, less the measurement's error
SEARCH_RATE = 8_000
FRAME_SAMPLES = 512  # resolves the harmonics of a voice, which would otherwise correlate at its pitch
SIGNIFICANT_SIGMAS = 8.0  # unrelated speech peaks near 5
RIVAL_SHARE = 0.7  # looped playback gives several peaks of about one height
ARRIVAL_SHARE = 0.5  # a reflection can outdo the direct sound, though hardly by more than this
OTHER_SIGMAS, OTHER_SHARE = 10.0, 0.2  # a second loudspeaker's peak, which may be much the weaker
PEAK_SAMPLES = 24  # a small loudspeaker rings for 3 ms on either side of a peak
REFLECTION_SAMPLES = 400  # 50 ms

_TAPER = np.sin(np.pi * (np.arange(FRAME_SAMPLES) + 0.5) / FRAME_SAMPLES).astype(np.float32)
_LATEST = round(LATEST_LAG_S * SEARCH_RATE)
_LAGS_S = np.arange(round(EARLIEST_LAG_S * SEARCH_RATE), _LATEST + 1) / SEARCH_RATE
_TRANSFORM_SAMPLES = 10 * 2**13  # holds the reference's stretch without wrapping


@dataclass(frozen=True)
class Lag:
    """Two cues tell an echo from its source. Both are positive when the microphone holds the echo."""

    seconds: float
    sigmas: float
    smear_db: float  # how much the microphone fills in the reference's gaps, by reverberation and noise
    earliest_s: float  # of another loudspeaker's arrival before this one, or else the same
    tail_db: float  # correlation after the peak over that before it: reflections follow a sound

    @property
    def forward_db(self) -> float:
        # One strong reflection swings the tail cue a long way, so it only breaks ties.
        return self.smear_db + float(np.clip(self.tail_db, -3, 3))


def measure_lag(
    mic: np.ndarray, reference: np.ndarray, sample_rate: int, expected_s: tuple[float, float]
) -> Lag | None:
    """`reference` starts LATEST_LAG_S before `mic` and runs on to the earliest lag. None if no echo shows.

    Between rival peaks, one in the range `expected_s` wins.
    """
    if not (mic.any() and reference.any()):
        return None
    heard = _narrowband(mic[:, np.abs(mic).mean(axis=0).argmax()], sample_rate)
    whitened = _whiten(heard)
    # Channel by channel, since the sum of an anti-phase pair is silence.
    channels = [_narrowband(channel, sample_rate) for channel in reference.T if channel.any()]
    played, sigmas = max(
        ((channel, _correlation_sigmas(whitened, _whiten(channel))) for channel in channels),
        key=lambda candidate: candidate[1].max(),
    )
    peak = int(sigmas.argmax())
    if sigmas[peak] < SIGNIFICANT_SIGMAS:
        return None
    strongest = _describe(peak, sigmas, heard, played)
    rival = int(np.where((expected_s[0] <= _LAGS_S) & (expected_s[1] >= _LAGS_S), sigmas, 0).argmax())
    # A reversed peak may be the local voice coming back in the far end's own echo.
    rival_wins = sigmas[rival] > RIVAL_SHARE * sigmas[peak] or strongest.forward_db < 0
    if rival_wins and sigmas[rival] >= SIGNIFICANT_SIGMAS and abs(rival - peak) > REFLECTION_SAMPLES:
        return _describe(rival, sigmas, heard, played)
    return strongest


def _narrowband(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    return soxr.resample(samples / np.abs(samples).max(), sample_rate, SEARCH_RATE, "LQ")


def _spectra(samples: np.ndarray) -> np.ndarray:
    hop = FRAME_SAMPLES // 2
    padded = np.pad(samples, (hop, hop + -len(samples) % hop))
    return np.fft.rfft(sliding_window_view(padded, FRAME_SAMPLES)[::hop] * _TAPER)


def _whiten(samples: np.ndarray) -> np.ndarray:
    """Give every moment and frequency the same weight, except those far below the rest."""
    spectra = _spectra(samples)
    magnitudes = np.abs(spectra)
    spectra /= magnitudes + (0.1 * magnitudes.mean(axis=0) + 0.001 * magnitudes.mean() + 1e-12)
    first_halves, second_halves = np.hsplit(np.fft.irfft(spectra) * _TAPER, 2)
    return (first_halves[1:] + second_halves[:-1]).ravel()[: len(samples)]


def _correlation_sigmas(heard: np.ndarray, played: np.ndarray) -> np.ndarray:
    """The size of the correlation at each of _LAGS_S, in standard deviations of chance."""
    spectrum = np.fft.rfft(played, _TRANSFORM_SAMPLES) * np.fft.rfft(heard, _TRANSFORM_SAMPLES).conj()
    correlation = np.abs(np.fft.irfft(spectrum)[: len(_LAGS_S)])
    # Chance gives more where both signals are active. That varies slowly, so coarse steps will do.
    step = FRAME_SAMPLES // 4
    heard_power, played_power = (
        np.pad(signal**2, (0, length - len(signal))).reshape(-1, step).mean(axis=1)
        for signal, length in ((heard, WINDOW_S * SEARCH_RATE), (played, _TRANSFORM_SAMPLES))
    )
    variance = step * np.correlate(played_power, heard_power)
    deviation = np.sqrt(variance + 0.05 * variance.max() + 1e-20)
    sigmas = correlation / np.repeat(deviation, step)[step // 2 :][: len(correlation)]
    # Tones and narrow bands correlate everywhere, which raises the bar. 1.48 turns a median into a deviation.
    return sigmas[::-1] / max(0.8, 1.48 * float(np.median(sigmas[::8])))


def _describe(peak: int, sigmas: np.ndarray, heard: np.ndarray, played: np.ndarray) -> Lag:
    start = max(peak - REFLECTION_SAMPLES, 0)
    before = sigmas[start : max(peak - PEAK_SAMPLES, 0)]
    after = sigmas[peak + PEAK_SAMPLES + 1 : peak + REFLECTION_SAMPLES + 1]
    arrivals = np.flatnonzero(before > max(SIGNIFICANT_SIGMAS, ARRIVAL_SHARE * sigmas[peak]))
    source = played[len(_LAGS_S) - 1 - peak :][: len(heard)]
    first = start + arrivals[0] if len(arrivals) else peak
    others_from = max(peak - round(MAX_DELAY_MS / 1000 * SEARCH_RATE), 0)
    others = sigmas[others_from : max(start, 1)]
    has_other = others.max() > max(OTHER_SIGMAS, OTHER_SHARE * sigmas[peak])
    return Lag(
        seconds=float(_LAGS_S[first]),
        earliest_s=float(_LAGS_S[others_from + others.argmax() if has_other else first]),
        sigmas=float(sigmas[peak]),
        smear_db=_steadiness_db(heard) - _steadiness_db(source),
        tail_db=float(10 * np.log10((1 + after @ after) / (1 + before @ before))),
    )


def _steadiness_db(samples: np.ndarray) -> float:
    """Geometric over arithmetic mean of each frequency's power through time. Equalisation leaves it alone."""
    speech_band = slice(FRAME_SAMPLES // 32, FRAME_SAMPLES * 3 // 8)  # 250 Hz to 3 kHz
    power = np.abs(_spectra(samples)[:, speech_band]) ** 2
    return float(10 * np.log10(power / (power.mean(axis=0) + 1e-20) + 1e-4).mean())
