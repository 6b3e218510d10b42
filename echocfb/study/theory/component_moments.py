"""The filters' part of Theorem 2 and Corollary 1: the EMSE of each and their cross-EMSE."""

import numpy as np
from numpy.typing import NDArray

Triple = tuple[float, float, float]  # fast, slow, cross


class ColouredMoments:
    """Theorem 2, on the diagonals of K1, K2 and K12 in the eigenbasis of the input covariance.

    The diagonals depend on nothing off them, so a sample costs O(M) and not O(M^2).
    """

    def __init__(
        self,
        steps: tuple[float, float],
        eigenvalues: NDArray[np.float64],
        rotated_path: NDArray[np.float64],
        noise_variance: float,
    ) -> None:
        fast, slow = steps
        left, right = np.array([[fast], [slow], [fast]]), np.array([[fast], [slow], [slow]])
        self._eigenvalues = eigenvalues
        self._noise_variance = noise_variance
        self._decay = 1 - (left + right) * eigenvalues + 2 * left * right * eigenvalues**2
        self._excitation = left * right * eigenvalues
        self._diagonals = np.tile(rotated_path**2, (3, 1))

    def walk(self, variance: float) -> None:
        self._diagonals += variance

    def emse(self) -> Triple:
        fast, slow, cross = (self._diagonals @ self._eigenvalues).tolist()
        return fast, slow, cross

    def adapt(self, emse: Triple) -> None:
        self._diagonals *= self._decay
        self._diagonals += self._excitation * (np.array(emse)[:, None] + self._noise_variance)

    def feed_back_and_adapt(self, shares: Triple, emse: float) -> None:
        self._diagonals[:] = np.array(shares) @ self._diagonals
        self.adapt((emse, emse, emse))


class WhiteMoments:
    """Corollary 1: for white input the recursions close on zeta_n and its gap to zeta_12."""

    def __init__(
        self, steps: tuple[float, float], taps: int, power: float, path_energy: float, noise_variance: float
    ) -> None:
        self._steps = steps
        self._taps = taps
        self._power = power
        self._noise_term = taps * power**2 * noise_variance
        self._a = [1 - 2 * mu * power + mu**2 * (taps + 2) * power**2 for mu in steps]
        self._b = [1 - mu * (taps + 2) * power for mu in steps]
        self._fast = self._slow = power * path_energy
        self._fast_gap = 0.0

    def walk(self, variance: float) -> None:
        self._fast += self._taps * self._power * variance
        self._slow += self._taps * self._power * variance

    def emse(self) -> Triple:
        return self._fast, self._slow, self._fast - self._fast_gap

    def adapt(self, emse: Triple) -> None:
        (mu1, mu2), (fast, slow, cross) = self._steps, emse
        self._fast_gap = (
            (1 - mu1 * self._power) * self._fast_gap
            - self._power * self._b[0] * (mu1 * fast - mu2 * cross)
            + mu1 * (mu1 - mu2) * self._noise_term
        )
        self._adapt_each(fast, slow)

    def feed_back_and_adapt(self, shares: Triple, emse: float) -> None:
        mu1, mu2 = self._steps
        # The paper prints the noise term with a plus, which makes E (y1 - y2)^2 negative.
        self._fast_gap = (mu2 - mu1) * (self._power * self._b[0] * emse - mu1 * self._noise_term)
        self._adapt_each(emse, emse)

    def _adapt_each(self, fast: float, slow: float) -> None:
        mu1, mu2 = self._steps
        self._fast = self._a[0] * fast + mu1**2 * self._noise_term
        self._slow = self._a[1] * slow + mu2**2 * self._noise_term
