"""Reads the reference at a delay that is any fraction of a sample, and glides as the clocks drift."""

from functools import lru_cache

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine, zeros
from echocfb.compiled.lanes import LANES, load, repeat, splat, store
from echocfb.dsp.history import History, recent

TAPS = 32
# The kernel reaches this far to the newer side, so no delay can be shorter. It is lopsided to
# spend little of the lookahead.
MIN_DELAY_SAMPLES = 10
PHASES = 64
BAND_EDGE = 0.9  # Of the Nyquist frequency; the fit is loose above it.


@lru_cache(maxsize=8)
def _kernels(emphasis: float) -> Floats2:
    """Least-squares fractional delays, oldest tap first, with the pre-emphasis built in."""
    omega = np.pi * (np.arange(4 * TAPS) + 0.5) / (4 * TAPS)
    weight = np.where(omega < BAND_EDGE * np.pi, 1.0, 1e-3)[:, None]
    basis = weight * np.exp(-1j * np.outer(omega, np.arange(TAPS)[::-1]))
    wanted = weight * np.exp(-1j * np.outer(omega, MIN_DELAY_SAMPLES + np.arange(PHASES + 1) / PHASES))
    wanted *= (1 - emphasis * np.exp(-1j * omega))[:, None]
    return aligned(np.linalg.solve((basis.conj().T @ basis).real, (basis.conj().T @ wanted).real).T)


class Interpolator(State):
    kernels: Floats2  # (phase, tap)
    kernel: Floats1
    ramp: Floats1
    at_end: Floats1

    def __init__(self, block_samples: int, emphasis: float) -> None:
        self.kernels = _kernels(emphasis)
        self.kernel = zeros(TAPS)
        self.ramp = np.linspace(0, 1, block_samples + 1, dtype=np.float32)[1:]
        self.at_end = zeros(block_samples)


@routine
def _read_at(
    state: Interpolator, history: History, channel: int, delay_samples: float, block: Floats1
) -> None:
    whole, kernel = int(delay_samples), state.kernel
    position = (delay_samples - whole) * PHASES
    phase = int(position)
    for tap in range(0, TAPS, LANES):
        below = load(state.kernels, (phase, tap))
        store(kernel, tap, below + (load(state.kernels, (phase + 1, tap)) - below) * (position - phase))
    samples = recent(history, channel, len(block) + TAPS - 1, whole - MIN_DELAY_SAMPLES)
    for n in range(0, len(block), 2 * LANES):
        first = second = splat(0)
        for tap in range(TAPS):
            first += load(samples, n + tap) * repeat(kernel, tap)
            second += load(samples, n + tap + LANES) * repeat(kernel, tap)
        store(block, n, first)
        store(block, n + LANES, second)


@routine
def read_delayed(
    state: Interpolator, history: History, channel: int, from_delay: float, to_delay: float, block: Floats1
) -> None:
    """Read a block while its delay, in samples, moves evenly from one value to a close one."""
    _read_at(state, history, channel, from_delay, block)
    _read_at(state, history, channel, to_delay, state.at_end)
    for n in range(0, len(block), LANES):
        start = load(block, n)
        store(block, n, start + (load(state.at_end, n) - start) * load(state.ramp, n))
