"""Reads the reference at a delay that is any fraction of a sample, and glides as the clocks drift."""

from functools import lru_cache

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, inlined, routine, zeros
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
    from_kernel: Floats1
    to_kernel: Floats1
    ramp: Floats1

    def __init__(self, block_samples: int, emphasis: float) -> None:
        self.kernels = _kernels(emphasis)
        self.from_kernel, self.to_kernel = zeros(2, TAPS)
        self.ramp = np.linspace(0, 1, block_samples + 1, dtype=np.float32)[1:]


@routine
def _fit_kernel(state: Interpolator, delay_samples: float, kernel: Floats1) -> None:
    position = (delay_samples - int(delay_samples)) * PHASES
    phase = int(position)
    for tap in range(0, TAPS, LANES):
        below = load(state.kernels, (phase, tap))
        store(kernel, tap, below + (load(state.kernels, (phase + 1, tap)) - below) * (position - phase))


@routine
def read_delayed(
    state: Interpolator, history: History, channel: int, from_delay: float, to_delay: float, block: Floats1
) -> None:
    """Read a block while its delay, in samples, moves evenly from one value to a close one."""
    _fit_kernel(state, from_delay, state.from_kernel)
    _fit_kernel(state, to_delay, state.to_kernel)
    from_age, to_age = int(from_delay) - MIN_DELAY_SAMPLES, int(to_delay) - MIN_DELAY_SAMPLES
    samples = recent(history, channel, len(block) + TAPS - 1, from_age)
    if from_age == to_age:  # As nearly always. Then each sample is loaded only once.
        _glide(state, samples, samples, block)
    else:
        _glide(state, samples, recent(history, channel, len(samples), to_age), block)


@inlined
def _glide(state: Interpolator, from_samples: Floats1, to_samples: Floats1, block: Floats1) -> None:
    for n in range(0, len(block), 2 * LANES):
        start = end = next_start = next_end = splat(0)
        for tap in range(TAPS):
            start += load(from_samples, n + tap) * repeat(state.from_kernel, tap)
            end += load(to_samples, n + tap) * repeat(state.to_kernel, tap)
            next_start += load(from_samples, n + LANES + tap) * repeat(state.from_kernel, tap)
            next_end += load(to_samples, n + LANES + tap) * repeat(state.to_kernel, tap)
        store(block, n, start + (end - start) * load(state.ramp, n))
        store(block, n + LANES, next_start + (next_end - next_start) * load(state.ramp, n + LANES))
