"""How well a gain and a delay alone make the reference of the microphone, as a wire or a codec does."""

import numpy as np

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History, recent
from echocfb.dsp.vectors import TINY_POWER, dot

REACH_MS = 1.0  # To either side of the path's lag, which is only known so well.
KEPT = 1 - BLOCK_S / 0.8
LEAST_SHARE = 1e-6
# A fraction of a sample apart, a bright voice is quite unlike itself, so the lags between are interpolated.
TAPS, FRACTIONS = 12, 4

_OFFSETS = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(1, FRACTIONS)[:, None] / FRACTIONS
_SINCS = (np.sinc(_OFFSETS) * np.cos(np.pi * _OFFSETS / (TAPS + 1)) ** 2).astype(np.float32)


class CopyFit(State):
    block_samples: int
    cross_energies: Floats1  # By lag.
    mic_energy: float
    reference_energy: float

    def __init__(self, framing: Framing) -> None:
        self.block_samples = framing.block_samples
        self.cross_energies = zeros(2 * framing.samples(REACH_MS) + 1)


@routine
def forget_copy(fit: CopyFit) -> None:
    for index in range(len(fit.cross_energies)):
        fit.cross_energies[index] = 0.0
    fit.mic_energy = fit.reference_energy = 0.0


@routine
def fit_copy(fit: CopyFit, mic: History, reference: History, channel: int, lag_samples: int) -> float:
    """Take in the newest block, and give the share that the best copy leaves."""
    reach = len(fit.cross_energies) // 2
    age = reach + max(-lag_samples, 0)
    played = recent(reference, channel, fit.block_samples, age)
    heard = recent(mic, 0, fit.block_samples, age + lag_samples)
    fit.reference_energy = KEPT * fit.reference_energy + dot(played, played) + TINY_POWER
    fit.mic_energy = KEPT * fit.mic_energy + dot(heard, heard) + TINY_POWER
    best = 0.0
    for index in range(len(fit.cross_energies)):
        heard = recent(mic, 0, fit.block_samples, age + lag_samples + index - reach)
        fit.cross_energies[index] = KEPT * fit.cross_energies[index] + dot(played, heard)
        best = max(best, abs(fit.cross_energies[index]))
    best = max(best, _peak_between(fit.cross_energies))
    return max(1 - best**2 / (fit.mic_energy * fit.reference_energy), LEAST_SHARE)


@routine
def _peak_between(values: Floats1) -> float:
    peak = 0.0
    for first in range(len(values) - TAPS + 1):
        for fraction in range(FRACTIONS - 1):
            value = 0.0
            for tap in range(TAPS):
                value += values[first + tap] * _SINCS[fraction, tap]
            peak = max(peak, abs(value))
    return peak
