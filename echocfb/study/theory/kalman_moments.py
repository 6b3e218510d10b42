"""The mean and covariance of a pair of Kalman filters in a fixed room. Our extension, not the paper's.

Given its gains, each filter is linear in the microphone. So its coefficients are a mean, which the echo
drives, plus a zero-mean part, which the noise drives. With reference spectra X, gains m, the leak's
remainder k, the echo d and the noise's power N, for filters i and j in each partition and bin:

    r_i  = d - (sum of W_i X)                 the mean residual, echo beyond the tail included
    W_i  = k W_i + m_i conj(X) r_i            the mean
    R_ij = sum of K_ij |X|^2                  the residual's covariance
    K_ij = (k - a_i)(k - a_j) K_ij + m_i m_j |X|^2 (leaked R_ij - K_ij |X|^2 / 4 + N),    a = m |X|^2 / 2
    EMSE_ij = r_i r_j + R_ij

The mean is exact. The covariance takes the noise as independent from block to block, and keeps only
its diagonal, as Theorem 2 does. docs/algorithm.md has the derivation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.study.theory.block_spectra import block_of, de_emphasised_power, leaked, spectrum_of

# The filters of each second moment: fast with fast, slow with slow, and the cross term.
_FIRST, _SECOND = [0, 1, 0], [0, 1, 1]
_CROSS = 2


@dataclass(frozen=True)
class KalmanBlock:
    """What the pair did in one block. Nothing here is its error. Filters are listed fast, then slow."""

    gains: np.ndarray  # (filter, channel, partition, bin): an update is gain * conj(X) * E.
    kept: np.ndarray | float = 1.0  # What the leak leaves, by bin.
    mixing_weight: float = 0.5
    # The (filter, partition, bins that it models) that were cut back to one block of taps.
    constrained: tuple[tuple[int, int, int], ...] = ()
    # If coefficients were then shared: how much of the fast filter's each filter ended with.
    fast_shares: tuple[float, float] | None = None
    emphasis: float = 0.0  # The signals are x[n] - emphasis * x[n - 1]. The EMSE is that of x.
    # (filter, 1, partition, 1): how many blocks' worth of the leak each got, after the update.
    leaked_blocks: np.ndarray | None = None


@dataclass(frozen=True)
class KalmanMoments:
    """The coefficients' moments. `known` gives the ones to start from."""

    mean: np.ndarray  # (filter, channel, partition, bin)
    covariance: np.ndarray  # (fast / slow / cross, channel, partition, bin)
    spill: np.ndarray  # The part of it that lies beyond a partition's taps, until a constraint cuts it.
    last_residuals: np.ndarray  # The de-emphasis's memory.

    @classmethod
    def known(cls, coefficients: np.ndarray) -> "KalmanMoments":
        """Of filters that are certain to hold these spectra, such as zeros."""
        if coefficients.ndim != 4 or len(coefficients) != 2:
            raise EchoCfbError(f"coefficients must be (2, channels, partitions, bins): {coefficients.shape}")
        nothing = np.zeros((3, *coefficients.shape[1:]), coefficients.real.dtype)
        return cls(coefficients, nothing, nothing, np.zeros(2))

    def estimate(self, reference: np.ndarray, mixing_weight: float) -> tuple[np.ndarray, np.ndarray]:
        """The mixed output's mean, and its variance in each bin of the frame.

        For pairs that work side by side: each takes the others' mean off its echo, and hears their
        variance as noise.
        """
        fast, slow = block_of((self.mean * reference).sum(axis=(1, 2)), 1)
        variances = (self.covariance * (reference.real**2 + reference.imag**2)).sum(axis=(1, 2))
        return slow + mixing_weight * (fast - slow), _mixed(variances, mixing_weight, mixing_weight)


class KalmanEmse(NamedTuple):
    """Expected powers over one block."""

    combined: float
    fast: float
    slow: float
    cross: float


def kalman_step(
    moments: KalmanMoments,
    block: KalmanBlock,
    *,
    reference: np.ndarray,
    echo: np.ndarray,
    noise_power: np.ndarray,
) -> tuple[KalmanEmse, KalmanMoments]:
    """The EMSE to expect in a block, and the moments after it.

    Args:
        moments: Before the block. They are not changed.
        block: The gains, mixing weight and feedback that the pair used.
        reference: The spectra that the filters saw, as (channel, partition, bin).
        echo: The block of samples that the room's whole path makes of the reference.
        noise_power: By bin, of the block of all else that the microphone heard.

    Raises:
        EchoCfbError: If the shapes do not agree.
    """
    shape = moments.mean.shape
    given = (block.gains.shape, reference.shape, echo.shape, noise_power.shape)
    if given != (shape, shape[1:], shape[3:], shape[3:]):
        raise EchoCfbError(f"gains, reference, echo and noise_power of shapes {given} do not fit {shape}")
    excitation = reference.real**2 + reference.imag**2
    residuals = echo - block_of((moments.mean * reference).sum(axis=(1, 2)), 1)
    contributions = moments.covariance * excitation
    residual_covariance = contributions.sum(axis=(1, 2))

    heard = _de_emphasised(residuals, moments.last_residuals, block.emphasis)
    emse = np.mean(heard[_FIRST] * heard[_SECOND], axis=1)
    emse += residual_covariance @ de_emphasised_power(block.emphasis, len(echo))

    kept, gains = block.kept, block.gains
    if block.leaked_blocks is not None:
        kept = 1 - (1 - kept) * block.leaked_blocks
        gains = gains * kept
    mean = moments.mean * kept
    mean += gains * (reference.conj() * spectrum_of(residuals, 1)[:, None, None])
    # A coefficient's own error pulls it back. Everything else in the error only shakes it.
    shaking = (leaked(residual_covariance) + noise_power)[:, None, None] - contributions / 4
    shaking *= _products(gains) * excitation
    remaining = _products(kept - gains * (excitation / 2))
    covariance = remaining * moments.covariance + shaking
    spill = remaining * moments.spill + shaking / 2

    for index, partition, bins in block.constrained:
        coefficients = mean[index, :, partition, :bins]
        coefficients[...] = spectrum_of(block_of(coefficients, 0), 0)
        for moment in (index, _CROSS):
            covariance[moment, :, partition] -= spill[moment, :, partition]
            spill[moment, :, partition] = 0
    if block.fast_shares is not None:
        fast, slow = map(float, block.fast_shares)
        mean = np.stack([share * mean[0] + (1 - share) * mean[1] for share in (fast, slow)])
        covariance, spill = (
            np.stack([_mixed(moment, fast, fast), _mixed(moment, slow, slow), _mixed(moment, fast, slow)])
            for moment in (covariance, spill)
        )
    combined = float(_mixed(emse, block.mixing_weight, block.mixing_weight))
    return KalmanEmse(combined, *emse.tolist()), KalmanMoments(mean, covariance, spill, heard[:, -1])


def _products(by_filter: np.ndarray) -> np.ndarray:
    return by_filter[_FIRST] * by_filter[_SECOND]


def _mixed(moment: np.ndarray, one: float, other: float) -> np.ndarray:
    """The second moment of two mixtures of the filters, which hold these shares of the fast one."""
    fast, slow, cross = moment
    return one * other * fast + (1 - one) * (1 - other) * slow + (one + other - 2 * one * other) * cross


def _de_emphasised(residuals: np.ndarray, last: np.ndarray, emphasis: float) -> np.ndarray:
    response = emphasis ** np.arange(residuals.shape[1] + 1)
    from_rest = np.array([np.convolve(residual, response)[: len(residual)] for residual in residuals])
    return from_rest + np.outer(last, response[1:])
