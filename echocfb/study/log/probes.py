"""Reads a canceller's view between calls, so that its kernels spend nothing on a log."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from echocfb.dsp.high_pass import high_pass_coefficients
from echocfb.engine.view import BlockView, SampleView
from echocfb.study.log.kalman_reader import KalmanReader


@dataclass(frozen=True)
class Reading:
    """A stretch of the first microphone channel, which ended `age_samples` before the last one fed."""

    age_samples: int
    linear: np.ndarray  # The error, before the suppressor.
    error_powers: np.ndarray  # Of each component.
    mixing_weight: float
    equivalent_step: float
    reference: np.ndarray | None = None  # lms and nlms: (channels, samples), as the filters got it.
    step_scale: float = 1.0  # Default lms steps are shares, to be multiplied by this.
    component_errors: np.ndarray | None = None  # kalman: (filters, samples).


class SampleProbe:
    """For `lms` and `nlms`. Let no call cross the end of a block."""

    def __init__(self, view: SampleView) -> None:
        self.view = view
        self.before_call()

    def before_call(self) -> None:
        self._totals = self._read_totals()

    def _read_totals(self) -> np.ndarray:
        state = self.view.combination
        return np.array([state.mixing_weight_sum, state.equivalent_step_sum, *state.error_energies])

    def read(self, frames: int) -> Reading | None:
        view = self.view
        weight, step, *error_powers = (self._read_totals() - self._totals) / frames
        stop = view.filled_samples or view.block_samples
        return Reading(
            age_samples=0,
            linear=view.linear[stop - frames : stop],
            error_powers=np.array(error_powers),
            mixing_weight=weight,
            equivalent_step=step,
            reference=view.reference[:, stop - frames : stop],
            step_scale=1 / (view.combination.loudest_energy or 1.0),
        )

    def as_heard(self, signal: np.ndarray) -> np.ndarray:
        return signal


class BlockProbe:
    """For `kalman`. It has a reading whenever a call has just completed a block."""

    def __init__(self, view: BlockView) -> None:
        self.view = view
        pair = view.foreground.pair
        self._emphasis = pair.emphasis
        self._emphasis_memory = np.zeros((len(pair.filters), 1))
        self._high_pass = high_pass_coefficients(view.settings.sample_rate)
        self._high_pass_memory = np.zeros(2)
        self._process_noises = pair.filters[0].process_noise, pair.filters[-1].process_noise
        self.kalman = KalmanReader(view)

    def before_call(self) -> None:
        """A block's reading needs nothing from before it."""

    def read(self, frames: int) -> Reading | None:
        view = self.view
        if view.filled_samples:
            return None
        pair = view.foreground.pair
        echoes, self._emphasis_memory = lfilter(
            [1.0],
            [1.0, -self._emphasis],
            [kalman.output for kalman in pair.filters],
            zi=self._emphasis_memory,
        )
        shares = np.array([pair.mean_weight, 1 - pair.mean_weight])
        errors = view.foreground_mic - echoes
        return Reading(
            age_samples=view.lookahead_samples,
            linear=view.linear,
            error_powers=np.mean(errors**2, axis=1),
            mixing_weight=pair.mean_weight,
            equivalent_step=shares @ self._process_noises,
            component_errors=errors,
        )

    def as_heard(self, signal: np.ndarray) -> np.ndarray:
        """The next stretch of one stream, through the high-pass that the microphone goes through."""
        heard, self._high_pass_memory = lfilter(*self._high_pass, signal, zi=self._high_pass_memory)
        return heard


def probe_for(view: BlockView | SampleView) -> BlockProbe | SampleProbe:
    return BlockProbe(view) if isinstance(view, BlockView) else SampleProbe(view)
