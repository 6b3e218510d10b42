"""The true echo, from a recording of it or from the path that made it."""

from typing import Protocol

import numpy as np
from scipy.signal import fftconvolve

from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.files.resampling import resampled
from echocfb.files.source import Source
from echocfb.files.tape import Tape

MAX_PATH_S = 10


class Truth(Protocol):
    def next_stretch(self, reference: np.ndarray, shift_samples: int) -> np.ndarray:
        """The echo in the first microphone channel, over as many frames as `reference` has."""


class KnownEcho:
    """For a generated scene."""

    def __init__(self, echo: np.ndarray) -> None:
        self._rest = echo

    def next_stretch(self, reference: np.ndarray, shift_samples: int) -> np.ndarray:
        stretch, self._rest = np.split(self._rest, [len(reference)])
        return stretch


class RecordedEcho:
    def __init__(self, source: Source, canceller: EchoCanceller) -> None:
        if source.channels not in (1, canceller.mic_channels):
            raise EchoCfbError(
                f"{source.name} has {source.channels} channels; give the echo in the first microphone "
                "channel alone, or in every channel that is cancelled"
            )
        self._name = source.name
        self._tape = Tape(
            resampled(source.blocks(), source.sample_rate, canceller.sample_rate), source.channels
        )
        self._position = 0

    def next_stretch(self, reference: np.ndarray, shift_samples: int) -> np.ndarray:
        """NaN beyond the end of the recording."""
        start, self._position = self._position, self._position + len(reference)
        self._tape.forget_before(start)
        echo = _finite(self._name, self._tape.read(start, len(reference))[:, 0])
        echo[self._tape.frames_from(start, len(echo)) :] = np.nan
        return echo


class EchoPath:
    def __init__(self, source: Source, canceller: EchoCanceller) -> None:
        if source.sample_rate != canceller.sample_rate:
            raise EchoCfbError(
                f"the echo path {source.name} is at {source.sample_rate} Hz, "
                f"but the filters run at {canceller.sample_rate} Hz"
            )
        if source.channels != canceller.reference_channels:
            raise EchoCfbError(
                f"the echo path {source.name} has {source.channels} channels, "
                f"but the reference has {canceller.reference_channels}: give one for each"
            )
        tape, longest = Tape(source.blocks(), source.channels), MAX_PATH_S * source.sample_rate
        length = tape.frames_from(0, longest + 1)
        if not 0 < length <= longest:
            raise EchoCfbError(
                f"{source.name} is no echo path: it must last from one sample to {MAX_PATH_S} s"
            )
        self._taps = _finite(source.name, tape.read(0, length))
        self._past = np.zeros((0, source.channels))

    def taps_from(self, delay_samples: int) -> np.ndarray:
        """The path as seen from a reference delayed by this much, or advanced if it is negative."""
        return np.pad(self._taps, ((max(-delay_samples, 0), 1), (0, 0)))[
            min(max(delay_samples, 0), len(self._taps)) :
        ]

    def next_stretch(self, reference: np.ndarray, shift_samples: int) -> np.ndarray:
        taps = self.taps_from(shift_samples)
        played = np.concatenate([self._past, reference])
        self._past = played[-len(taps) :]
        return fftconvolve(played, taps, axes=0)[len(played) - len(reference) : len(played)].sum(axis=1)


def _finite(name: str, samples: np.ndarray) -> np.ndarray:
    if not np.isfinite(samples).all():
        raise EchoCfbError(f"{name} holds NaN or infinity")
    return samples.astype(np.float64)
