"""Speech of any length and rate, drawn from a few recordings."""

from collections.abc import Sequence

import numpy as np
import soxr
from scipy import ndimage, signal

Recording = tuple[np.ndarray, int]  # mono samples and their rate

FRAME_S = 0.02
PAUSE_BELOW_MEAN_DB = 20.0
SHORTEST_PAUSE_FRAMES = 4
BREATH_BELOW_MEAN_DB = 12.0
RUMBLE_HZ = 200.0
FADE_S = 0.005  # a cut would click, and a click is easier to identify a room from than speech


def speak(rng: np.random.Generator, voices: Sequence[Recording], frames: int, sample_rate: int) -> np.ndarray:
    """`frames` of speech at unit RMS that start on a word. A new voice takes over when one runs out."""
    pieces = []
    missing = frames
    turn = int(rng.integers(len(voices)))
    while missing > 0:
        voice, its_rate = voices[turn % len(voices)]
        starts = _word_starts(voice[: len(voice) // 2], its_rate)
        start = rng.choice(_without_breaths(starts, voice, its_rate, frames / sample_rate))
        piece = voice[start : start + missing * its_rate // sample_rate + its_rate] / _rms(voice)
        pieces.append(_at_rate(rng, piece, its_rate, sample_rate)[:missing])
        missing -= len(pieces[-1])
        turn += 1
    speech = np.concatenate([_faded(piece, sample_rate) for piece in pieces])
    return speech / _rms(speech)


def _word_starts(voice: np.ndarray, sample_rate: int) -> np.ndarray:
    frame = round(FRAME_S * sample_rate)
    power = np.mean(voice[: len(voice) // frame * frame].reshape(-1, frame) ** 2, axis=1)
    spoken = np.flatnonzero(power >= power.mean() * 10 ** (-PAUSE_BELOW_MEAN_DB / 10))
    return frame * spoken[np.diff(spoken, prepend=-np.inf) > SHORTEST_PAUSE_FRAMES]


def _without_breaths(starts: np.ndarray, voice: np.ndarray, sample_rate: int, cut_s: float) -> np.ndarray:
    """A short cut may hold only a breath or rumble, which would then be made as loud as a word.

    If all of them do, as when noise hides the pauses, any frame may start one.
    """
    high_pass = signal.butter(2, RUMBLE_HZ, "highpass", fs=sample_rate, output="sos")
    energy = np.cumsum(np.append(0.0, signal.sosfilt(high_pass, voice) ** 2))
    least_power = energy[-1] / len(voice) * 10 ** (-BREATH_BELOW_MEAN_DB / 10)
    for candidates in (starts, np.arange(0, len(voice), round(FRAME_S * sample_rate))):
        ends = np.minimum(candidates + round(cut_s * sample_rate), len(voice))
        if len(spoken := candidates[energy[ends] - energy[candidates] >= least_power * (ends - candidates)]):
            return spoken
    return starts


def _at_rate(rng: np.random.Generator, piece: np.ndarray, its_rate: int, sample_rate: int) -> np.ndarray:
    """Resample, and fill the band that the recording lacks: an empty band would hide faults there."""
    piece = soxr.resample(piece.astype(np.float64), its_rate, sample_rate)
    if sample_rate <= its_rate:
        return piece
    top_octave = signal.sosfilt(
        signal.butter(4, its_rate / 4, "highpass", fs=sample_rate, output="sos"), piece
    )
    envelope = ndimage.uniform_filter1d(np.abs(top_octave), round(FADE_S * sample_rate))
    missing_band = signal.butter(6, 0.47 * its_rate, "highpass", fs=sample_rate, output="sos")
    return piece + signal.sosfilt(missing_band, 0.3 * envelope * rng.standard_normal(len(piece)))


def _faded(piece: np.ndarray, sample_rate: int) -> np.ndarray:
    from_edge = np.minimum(np.arange(len(piece)), np.arange(len(piece))[::-1]) + 1
    return piece * np.minimum(from_edge / (FADE_S * sample_rate), 1.0)


def _rms(samples: np.ndarray) -> float:
    return max(float(np.sqrt(np.mean(np.square(samples)))), 1e-12)
