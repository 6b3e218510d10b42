"""The paper's data model: d(i) = u'wo + v, with Gaussian input of unit variance."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter


@dataclass(frozen=True)
class Realization:
    history: np.ndarray  # (1, taps): what the delay line holds before the first sample
    reference: np.ndarray  # (samples, channels)
    mic: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class System:
    """An unknown path and the signals that excite it.

    Neighbouring inputs have the `correlation` of a first-order autoregression. The regressors come from
    a delay line, or are `independent` vectors of the same covariance, as Theorem 2 assumes. The path
    walks at random, through stages of equal length if there are several `walk_variances`.
    """

    taps: int
    noise_variance: float
    samples: int
    correlation: float = 0.0
    walk_variances: tuple[float, ...] = (0.0,)
    independent: bool = False

    @property
    def path(self) -> np.ndarray:
        return np.full(self.taps, self.taps**-0.5)

    @property
    def covariance(self) -> np.ndarray:
        return toeplitz(self.correlation ** np.arange(self.taps))

    @property
    def stage_samples(self) -> int:
        return self.samples // len(self.walk_variances)

    def draw(self, rng: np.random.Generator) -> Realization:
        if self.independent:
            reference = regressors = self._correlate(rng.standard_normal((self.samples, self.taps)))
            history = np.zeros((self.taps, 0))
        else:
            stream = self._correlate(rng.standard_normal(self.taps + self.samples))
            history, reference = stream[None, : self.taps], stream[self.taps :, None]
            regressors = np.lib.stride_tricks.sliding_window_view(stream[1:], self.taps)[:, ::-1]
        echo = np.einsum("ij,j->i", regressors, self.path)
        if any(self.walk_variances):
            sizes = np.repeat(np.sqrt(self.walk_variances), self.stage_samples)
            walked = np.cumsum(rng.standard_normal(regressors.shape) * sizes[:, None], axis=0)
            echo += np.einsum("ij,ij->i", regressors, walked)
        noise = rng.standard_normal(self.samples) * np.sqrt(self.noise_variance)
        mic = (echo + noise).astype(np.float32)
        return Realization(history.astype(np.float32), reference.astype(np.float32), mic, noise)

    def _correlate(self, white: np.ndarray) -> np.ndarray:
        """Along the last axis, and stationary from its first value."""
        if not self.correlation:
            return white
        white[..., 1:] *= np.sqrt(1 - self.correlation**2)
        return lfilter([1.0], [1.0, -self.correlation], white)
