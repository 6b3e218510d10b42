"""Tells whether a lag is that of the local voice leaking into the reference, rather than of an echo.

The evidence is the engine's, but gathered from many seconds on both sides of the moment,
and at any lag.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from echocfb.engine.control.crosstalk_odds import LOUDEST_COPY_GAIN
from echocfb.engine.observers.crosstalk import MISSING_SHARE
from echocfb.engine.observers.playback_record import IMPOSSIBLE_FACTOR
from echocfb.files.alignment.lag import SEARCH_RATE, Lag

Evidence = Literal["copy", "unheard playback", "takes turns with an echo", "faint and not reverberant"]

STRETCH_SAMPLES = 2048  # about a quarter of a second
BAND = slice(STRETCH_SAMPLES // 32, STRETCH_SAMPLES * 3 // 8)  # 250 Hz to 3 kHz
OFFSETS_SAMPLES = np.arange(-4, 4.1, 0.25)  # half a millisecond around the lag, which drifts and is rounded
RELATED_COHERENCE = 0.16  # of whitened stretches; unrelated speech stays under it
COPY_COHERENCE = 0.975  # of the waveforms; the driest devices reach 0.96
COPIED_SHARE = 0.1  # of the related stretches, the others holding the far voice too
LEAST_STRETCHES = 3  # for any kind of evidence
LOUD_SHARE = 0.25  # of a signal's usual power where the two are related
ECHO_STRETCHES = 6  # after playback, the microphone may hold its echo this long
ECHO_RELATED_SHARE = 0.7  # of the playback, at the least, if this lag were a second loudspeaker's
CLEARLY_FORWARD_DB = 1.5
FAINT_GAIN = 0.1

_TAPER = np.hanning(STRETCH_SAMPLES).astype(np.float32)
_OMEGA = 2 * np.pi * np.arange(STRETCH_SAMPLES)[BAND] / STRETCH_SAMPLES
_TURNS = np.exp(1j * np.outer(_OMEGA, OFFSETS_SAMPLES)).astype(np.complex64)


@dataclass(frozen=True)
class Leak:
    lag_s: float
    evidence: Evidence
    start_samples: int  # of the window in which it was found


def compare_stretches(mic: np.ndarray, reference: np.ndarray, sample_rate: int) -> np.ndarray:
    """For two signals lined up at a lag: a row a stretch, of both powers and both coherences."""
    heard, played = (_stretch_spectra(side, sample_rate) for side in (mic, reference))
    heard = heard[np.abs(heard).sum(axis=(1, 2)).argmax()]
    mic_power, channel_powers = (np.sum(np.abs(side) ** 2, axis=-1) for side in (heard, played))
    cross = heard * played.conj()
    whitened = np.abs((cross / (np.abs(cross) + 1e-30) @ _TURNS).real).max(axis=(0, 2)) / len(_OMEGA)
    plain = np.abs((cross @ _TURNS).real).max(axis=2) / (np.sqrt(mic_power) * np.sqrt(channel_powers) + 1e-30)
    return np.column_stack([mic_power, channel_powers.mean(axis=0), whitened, plain.max(axis=0)])


def _stretch_spectra(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """(channel, stretch, bin), tilted upwards so that the lowest harmonic does not decide alone."""
    narrow = soxr.resample(samples, sample_rate, SEARCH_RATE, "LQ").T
    stretches = narrow[:, : narrow.shape[1] // STRETCH_SAMPLES * STRETCH_SAMPLES]
    spectra = np.fft.rfft(stretches.reshape(len(narrow), -1, STRETCH_SAMPLES) * _TAPER)
    return spectra[..., BAND] * _OMEGA.astype(np.float32)


def find_evidence(
    stretches: np.ndarray, lag: Lag, other_lags_s: float, echo_is_elsewhere: bool
) -> Evidence | None:
    """None if the lag may be an echo's.

    `stretches` are consecutive rows of `compare_stretches`. Other lags were heard up to `other_lags_s` away.
    `echo_is_elsewhere` if windows with a plain echo alternate with those of this lag.
    """
    mic, reference, coherence, likeness = stretches.T
    related = coherence > RELATED_COHERENCE
    if related.sum() < LEAST_STRETCHES:
        return None
    leak_gain = float(np.median(reference[related] / mic[related]))
    if _speech_is_missing(mic, reference, related, leak_gain):
        return None
    is_weaker = leak_gain < LOUDEST_COPY_GAIN
    is_copy = np.sum(likeness > COPY_COHERENCE) >= max(LEAST_STRETCHES, COPIED_SHARE * related.sum())
    if is_copy and is_weaker:
        return "copy"
    is_played = reference > LOUD_SHARE * np.quantile(reference[related], 0.75)
    # Before a jump in the delay, the playback was heard at another lag.
    reach = math.ceil(other_lags_s * SEARCH_RATE / STRETCH_SAMPLES)
    heard = sliding_window_view(np.pad(mic, reach), 2 * reach + 1).max(axis=1)
    # Digital silence is a microphone that was muted, or not yet recording.
    unheard = is_played & ~related & (mic > 0) & (heard * leak_gain * IMPOSSIBLE_FACTOR < reference)
    if unheard.sum() >= LEAST_STRETCHES and (is_weaker or is_copy):
        return "copy" if is_copy else "unheard playback"
    if echo_is_elsewhere and is_weaker and np.mean(related[is_played]) < ECHO_RELATED_SHARE:
        return "takes turns with an echo"
    return (
        "faint and not reverberant"
        if leak_gain < FAINT_GAIN and lag.forward_db < CLEARLY_FORWARD_DB
        else None
    )


def _speech_is_missing(mic: np.ndarray, reference: np.ndarray, related: np.ndarray, leak_gain: float) -> bool:
    """Whether more is said without a trace in the reference than a leak that was briefly muted explains."""
    is_spoken = mic > LOUD_SHARE * np.median(mic[related])
    lately_played = np.convolve(reference, np.ones(ECHO_STRETCHES))[: len(reference)]
    missing = is_spoken & (reference > 0) & (lately_played < MISSING_SHARE * leak_gain * mic)
    return bool(missing.sum() >= max(LEAST_STRETCHES, related.sum() / 2))
