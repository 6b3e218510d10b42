"""Listens to the output for the reference, and asks nothing of the parts that cancelled it."""

from collections import deque
from functools import lru_cache

import numpy as np

from echocfb.engine.observers.judge import SAME_TIME_S

SEARCH_RATE = 4000  # most of an echo's energy is under 2 kHz
REACH_S = 2  # beyond the longest delay that the canceller follows
# The peak of the correlation over its RMS. Unrelated speech reaches it once in some hundred seconds, and
# hardly ever at the lag of the peak before.
CLEAR_PEAK, SAME_LAG_S = 12.0, 0.01
MISSES_BEFORE_REST, REST_S = (
    3,
    4,
)  # then it listens only once in that time, or headphones would cost a tenth more


class EchoListener:
    """Give it every second of the lined-up reference, and ask about the output of the latest."""

    def __init__(self, sample_rate: int, latency_samples: int) -> None:
        """The output is that much behind the reference."""
        self._step = sample_rate // SEARCH_RATE
        self._least_lag = (latency_samples + SAME_TIME_S * sample_rate) / self._step
        self._references: deque[np.ndarray] = deque(maxlen=REACH_S + 1)
        self._last_lag = -SEARCH_RATE
        self._misses, self._was_asked = 0, False  # in a row

    def add(self, reference: np.ndarray) -> None:
        self._references.append(reference)
        self._misses, self._was_asked = self._misses * self._was_asked, False

    def hears_echo_in(self, output: np.ndarray) -> bool:
        """Not if the output comes first, as a local voice that the reference also holds does."""
        self._misses, self._was_asked = self._misses + 1, True
        if self._misses > MISSES_BEFORE_REST and self._misses % REST_S:
            return False
        played, heard = self._thinned(np.concatenate(self._references)), self._thinned(output)
        size = 1 << (len(played) + len(heard)).bit_length()
        cross = np.fft.rfft(played, size) * np.fft.rfft(heard * _window(len(heard)), size).conj()
        # Whitened, so that a pitch or a hum that the two happen to share makes no peak.
        likeness = np.abs(np.fft.irfft(cross / (np.abs(cross) + np.finfo(np.float32).tiny), size))
        place = int(likeness.argmax())
        lag = len(played) - len(heard) - (place if place < len(played) else place - size)
        last_lag, self._last_lag = self._last_lag, lag
        is_clear = bool(likeness[place] * size**0.5 > CLEAR_PEAK)
        self._misses *= not is_clear
        return is_clear and lag > self._least_lag and abs(lag - last_lag) <= SAME_LAG_S * SEARCH_RATE

    def _thinned(self, samples: np.ndarray) -> np.ndarray:
        """Its loudest channel, up to its last sample. A sum of the channels might cancel."""
        channel = samples[len(samples) % self._step :, np.einsum("ij,ij->j", samples, samples).argmax()]
        return channel.reshape(-1, self._step) @ np.ones(self._step, np.float32)


@lru_cache(1)
def _window(frames: int) -> np.ndarray:
    return np.hanning(frames).astype(np.float32)
