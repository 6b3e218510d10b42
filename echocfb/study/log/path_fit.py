"""The one fixed, linear echo path that best explains a stretch of a recording."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from echocfb.study.theory.block_spectra import spectrum_of

# Each round weights the blocks by how well the last round's path explained them. So a local voice
# counts for little, and of two rooms the fit takes one, not their average.
ROUNDS = 3
ITERATIONS = 12
WEIGHT_SMOOTHING_BLOCKS = 9
EQUAL_WEIGHT_PERCENTILE = 25  # Blocks that are explained better than this one count no more than it.
PLAYING_SHARE = 0.01  # Of the reference's mean power.
# A response dies away, but the fit's own error is the same at every lag. A stretch of lags is
# believed only if it stands this far above the faintest one.
STRETCH_BLOCKS = 8
BELIEVED_RATIO = 4.0
TINY_POWER = 1e-20


def fit_path(reference: np.ndarray, heard: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Robust least squares. Where the reference says nothing about the path, it stays at the guess.

    Args:
        reference: (channel, block, sample). It ends with `heard`, and may start earlier.
        heard: (block, sample): the echo, or failing that the microphone. NaN blocks are ignored.
        guess: (channel, partition, tap), which is also the shape of the result.
    """
    convolution = _Convolution(reference.reshape(len(reference), -1), heard.size, guess[0].size)
    powers = np.mean(reference[:, -len(heard) :] ** 2, axis=(0, 2))
    usable = ~np.isnan(heard[:, :1])
    if not usable.any():
        return guess
    playing = usable[:, 0] & (powers >= PLAYING_SHARE * powers[usable[:, 0]].mean())
    unexplained = np.nan_to_num(heard - convolution.forward(guess).reshape(heard.shape))
    # Beforehand, the guess may be wrong by as much as its own size.
    stiffness = guess.size / (float(np.sum(guess**2)) + TINY_POWER)
    change = np.zeros(guess.size)
    for _ in range(ROUNDS):
        left = usable * (unexplained - convolution.forward(change).reshape(heard.shape))
        misfit = np.abs(uniform_filter1d(np.mean(left**2, axis=1, dtype=float), WEIGHT_SMOOTHING_BLOCKS))
        least = np.percentile(misfit[playing], EQUAL_WEIGHT_PERCENTILE) + TINY_POWER
        weights = np.repeat(usable[:, 0] * least / (misfit + least), heard.shape[1]).astype(np.float32)
        change = _solve(convolution, weights, unexplained.ravel(), stiffness * least, change)
    path = (guess + change.reshape(guess.shape)).astype(np.float32)
    return path * _believed(partition_energies(path, reference))[:, None]


class _Convolution:
    """From a path to its echo, and the transpose of that."""

    def __init__(self, reference: np.ndarray, samples: int, taps: int) -> None:
        self.reference, self.taps = reference, taps
        self._span = slice(reference.shape[1] - samples, reference.shape[1])
        self._size = fft.next_fast_len(reference.shape[1] + taps, real=True)
        self._spectra = fft.rfft(reference, self._size)

    def forward(self, path: np.ndarray) -> np.ndarray:
        spectra = fft.rfft(path.reshape(-1, self.taps).astype(np.float32), self._size)
        return fft.irfft((spectra * self._spectra).sum(axis=0), self._size)[self._span]

    def transposed(self, echo: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(np.pad(echo, (self._span.start, 0)), self._size)
        return fft.irfft(spectrum * self._spectra.conj(), self._size)[:, : self.taps].ravel().astype(float)


def _solve(
    convolution: _Convolution, weights: np.ndarray, target: np.ndarray, ridge: float, start: np.ndarray
) -> np.ndarray:
    """Conjugate gradients. Speech is far from white, so they are preconditioned with its spectrum."""
    taps = convolution.taps
    weighted = convolution.reference[:, -len(weights) :] * np.sqrt(weights)
    size = fft.next_fast_len(len(weights) + taps, real=True)
    lags = fft.irfft(np.abs(fft.rfft(weighted, size)) ** 2, size)[:, :taps] * (1 - np.arange(taps) / taps)
    spectrum = np.abs(2 * fft.rfft(lags, 2 * taps).real - lags[:, :1]) + ridge

    def normal(path: np.ndarray) -> np.ndarray:
        return convolution.transposed(weights * convolution.forward(path)) + ridge * path

    def whiten(path: np.ndarray) -> np.ndarray:
        return fft.irfft(fft.rfft(path.reshape(-1, taps), 2 * taps) / spectrum)[:, :taps].ravel()

    system, preconditioner = (LinearOperator((len(start),) * 2, act, dtype=float) for act in (normal, whiten))
    wanted = convolution.transposed(weights * target)
    return cg(system, wanted, start, maxiter=ITERATIONS, M=preconditioner, atol=0.0)[0]


def partition_energies(path: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """In proportion to the echo that each partition makes of a reference of this colour."""
    colour = np.mean(np.abs(spectrum_of(reference, 0)) ** 2, axis=1, keepdims=True)
    return np.sum(np.abs(spectrum_of(path, 0)) ** 2 * colour, axis=(0, 2), dtype=float)


def _believed(energies: np.ndarray) -> np.ndarray:
    """Whether each partition holds more than the fit's own error."""
    smoothed = uniform_filter1d(energies, STRETCH_BLOCKS)
    # A flat response has no floor to tell from its peak.
    return smoothed >= min(BELIEVED_RATIO * smoothed.min(), smoothed.max() / BELIEVED_RATIO)
