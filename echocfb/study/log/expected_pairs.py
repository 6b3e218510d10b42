"""Runs `theory.kalman_step` for the running model's pair, and for those that extend it."""

from dataclasses import dataclass

import numpy as np

from echocfb.study.log.kalman_reader import RUNNING, Beginning, Step, Update
from echocfb.study.theory import KalmanEmse, KalmanMoments, kalman_step
from echocfb.study.theory.block_spectra import de_emphasised_power, leaked


@dataclass
class _Pair:
    moments: KalmanMoments
    reference: np.ndarray  # (channel, partition, bin), newest first.


class ExpectedPairs:
    """Each pair learns from what the others leave. Their errors are taken as uncorrelated."""

    def __init__(self) -> None:
        self._pairs: dict[int, _Pair] = {}

    def begin(self, step: Step) -> None:
        for key, pair in step.pairs.items():
            if isinstance(pair, Beginning):
                self._pairs[key] = _Pair(KalmanMoments.known(pair.coefficients), pair.reference)

    def advance(self, step: Step, echo: np.ndarray, noise_power: np.ndarray) -> KalmanEmse:
        """The running pair's EMSE, once the extensions are subtracted."""
        self.begin(step)
        updates = {key: pair for key, pair in step.pairs.items() if isinstance(pair, Update)}
        estimates = {}
        for key, update in updates.items():
            pair = self._pairs[key]
            pair.reference = np.concatenate([update.reference[:, None], pair.reference[:, :-1]], axis=1)
            if update.is_subtracted and len(updates) > 1:
                estimates[key] = pair.moments.estimate(pair.reference, update.block.mixing_weight)
        emses = {}
        for key, update in updates.items():
            pair, left, disturbance, added = self._pairs[key], echo, noise_power, 0.0
            if others := [estimate for other, estimate in estimates.items() if other != key]:
                mean, variance = np.sum(others, axis=0)
                left, disturbance = echo - mean, noise_power + leaked(variance)
                added = variance @ de_emphasised_power(update.block.emphasis, len(echo))
            emse, pair.moments = kalman_step(
                pair.moments, update.block, reference=pair.reference, echo=left, noise_power=disturbance
            )
            emses[key] = KalmanEmse(*(power + added for power in emse))
        return emses[RUNNING]
