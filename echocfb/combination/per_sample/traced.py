"""The per-sample combination on its own, with everything it does recorded: for study and simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocfb.combination.checks import check_count
from echocfb.combination.per_sample.delay_line import push
from echocfb.combination.per_sample.filter_bank import Doubles2
from echocfb.combination.per_sample.transversal import (
    TransversalCombination,
    cancel_sample,
    make_transversal,
    realign,
)
from echocfb.combination.rules import Supervisor, VariableStep
from echocfb.compiled import Floats1, Floats2, State, precompiled, zeros
from echocfb.errors import EchoCfbError

# The rows of a recording. Each filter's error follows them.
_ERROR, _WEIGHT, _STATE, _STEP, _FIRST_COMPONENT = range(5)


@dataclass(frozen=True)
class Trace:
    """One value a sample, as it stood when that sample's output was made."""

    error: NDArray[np.float64]
    component_errors: NDArray[np.float64]  # (filters, samples), fastest first
    mixing_weight: NDArray[np.float64]  # of the fastest filter
    supervisor_state: NDArray[np.float64]  # the `a` behind that weight
    equivalent_step: NDArray[np.float64]


class Combination:
    """LMS or NLMS filters, one for each step, run by the kernel that `EchoCanceller` uses.

    There is no delay search, suppressor or limit on the level. `guard=False` takes the
    double-talk protection off `nlms`, and `sample_rate` matters only to that protection.
    """

    def __init__(
        self,
        steps: float | Sequence[float] | None = None,
        *,
        taps: int,
        reference_channels: int = 1,
        components: str = "lms",
        topology: str = "feedback",
        supervisor: Supervisor | VariableStep | str | None = None,
        cycle_samples: int | None = None,
        guard: bool = True,
        sample_rate: int = 16000,
    ) -> None:
        self._state = make_transversal(
            components=components,
            taps=taps,
            reference_channels=check_count("reference_channels", reference_channels),
            sample_rate=check_count("sample_rate", sample_rate),
            topology=topology,
            supervisor=supervisor,
            steps=steps,
            cycle_samples=cycle_samples,
        )
        self._state.guarded = self._state.guarded and bool(guard)

    def run(self, mic: ArrayLike, reference: ArrayLike) -> Trace:
        """Adapt on the paper's d(i) and u(i), carrying on from the last call.

        The reference is (samples,) or (samples, channels). With `taps=1` its rows are the regressors.
        """
        desired, signals = _float32("mic", mic), _float32("reference", reference)
        channels = self._state.bank.line.channels
        columns = signals[:, None] if signals.ndim == 1 else signals
        if desired.ndim != 1 or columns.shape != (len(desired), channels):
            raise EchoCfbError(
                f"mic must be (samples,) and reference (samples, {channels}), "
                f"not {desired.shape} and {signals.shape}"
            )
        return run_traced(self._state, desired, columns)

    @property
    def coefficients(self) -> NDArray[np.float64]:
        """The combined filter, earliest tap first: (taps,), or (taps, channels) for several channels."""
        bank, line = self._state.bank, self._state.bank.line
        ends = line.end - line.channels * np.arange(bank.place, -1, -1)
        regressors = [line.values[end - line.length : end] for end in ends]
        filters = bank.weights[:, -line.length :] + bank.gains[:, : len(ends)] @ regressors
        combined = filters[bank.count - 1]
        for row, supervisor in reversed(list(enumerate(self._state.supervisors))):
            if not self._state.guard.disturbed_samples_left:
                combined = combined + supervisor.weight * (filters[row] - combined)
        taps = combined.reshape(-1, line.channels)[::-1]
        return taps[:, 0] if line.channels == 1 else taps


def run_traced(
    state: TransversalCombination, mic: np.ndarray, reference: np.ndarray, history: np.ndarray | None = None
) -> Trace:
    """The reference is (samples, channels). `history`, (channels, samples), fills the delay line first."""
    history = zeros(0, 0) if history is None else history
    rows = zeros(_FIRST_COMPONENT + state.bank.count, len(mic), dtype=np.float64)
    tracing = _Tracing(state=state, mic=mic, reference=reference, history=history, rows=rows)
    record_trace.bind(tracing, releases_gil=True)()
    return Trace(rows[_ERROR], rows[_FIRST_COMPONENT:], rows[_WEIGHT], rows[_STATE], rows[_STEP])


def _float32(name: str, values: ArrayLike) -> NDArray[np.float32]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise EchoCfbError(f"{name} must have rows of one length") from None
    if array.dtype.kind not in "iuf" or not (np.abs(array) <= np.finfo(np.float32).max).all():
        raise EchoCfbError(f"{name} must hold real, finite numbers")
    return np.array(array, np.float32, order="C")


class _Tracing(State):
    state: TransversalCombination
    mic: Floats1
    reference: Floats2
    history: Floats2
    rows: Doubles2


@precompiled
def record_trace(tracing: _Tracing) -> None:
    state, mic, by_channel, rows = tracing.state, tracing.mic, tracing.reference.T, tracing.rows
    if len(tracing.history):
        realign(state, 0, tracing.history)
    for sample in range(len(mic)):
        rows[_STATE, sample] = state.supervisors[0].a if len(state.supervisors) else 0.0
        push(state.bank.line, by_channel, sample)
        rows[_ERROR, sample] = cancel_sample(state, np.float64(mic[sample]))
        rows[_WEIGHT, sample] = state.mixing_weight
        rows[_STEP, sample] = state.equivalent_step
        for row in range(state.bank.count):
            rows[_FIRST_COMPONENT + row, sample] = state.errors[row]
