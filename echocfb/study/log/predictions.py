"""The paper's theorems, applied to the statistics measured in a recording.

Each returns an EMSE for every row, NaN where it has none, or raises `EchoCfbError` to say why it
does not cover this canceller or this recording.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import fftconvolve

from echocfb import theory
from echocfb.combination.rules import Supervisor, resolve_rule
from echocfb.combination.topology import FEEDBACK, INDEPENDENT
from echocfb.dsp.vectors import SILENT_POWER
from echocfb.engine.view import SampleView
from echocfb.errors import EchoCfbError
from echocfb.study.log.recorder import Recorder, Rows
from echocfb.study.log.truth import EchoPath

MAX_TRANSIENT_TAPS = 4096  # The covariance's eigenvectors cost the cube of this.
STEADY_LEVEL_RATIO = 4.0  # Between the loudest and the faintest row of a stationary reference.


def _covered(recorder: Recorder) -> tuple[SampleView, Supervisor]:
    view, rule = recorder.probe.view, resolve_rule(recorder.probe.view.settings.supervisor)
    if not isinstance(view, SampleView):
        raise EchoCfbError("it is not about kalman components")
    if not isinstance(rule, Supervisor):
        raise EchoCfbError("it is not about VSS-LMS")
    return view, rule


def is_steady(reference_powers: np.ndarray) -> bool:
    """Whether the reference keeps its level, once it has reached the filters."""
    powers = reference_powers[np.argmax(reference_powers > SILENT_POWER) + 1 :]
    return not len(powers) or bool(powers.max() <= STEADY_LEVEL_RATIO * powers.min())


def theorem_1(recorder: Recorder, rows: Rows, noise: np.ndarray) -> np.ndarray:
    """Where the EMSE would settle if each row's powers lasted, on a fixed path."""
    view, supervisor = _covered(recorder)
    state = view.combination
    if state.topology != FEEDBACK and len(state.steps) > 1:
        raise EchoCfbError("it is about the feedback topology")
    emse, refusal = np.full(len(noise), np.nan), EchoCfbError("the reference is silent")
    for row in np.flatnonzero(rows["reference"] > SILENT_POWER):
        try:
            emse[row] = theory.steady_state(
                state.steps * rows["step_scale"][row],
                taps=state.bank.line.length,
                input_variance=rows["reference"][row],
                noise_variance=noise[row],
                components="nlms" if state.normalized else "lms",
                activation=supervisor.activation,
            ).emse
        except EchoCfbError as error:
            refusal = error
    if np.isnan(emse).all():
        raise refusal
    return emse


def theorem_2(recorder: Recorder, rows: Rows, noise: np.ndarray) -> np.ndarray:
    """The learning curve over the opening of the recording."""
    view, supervisor = _covered(recorder)
    state, path, taps = view.combination, recorder.truth, view.combination.bank.line.length
    count = min(len(recorder.opening_reference) // recorder.row_samples, len(noise))
    needs = {
        "lms components": not state.normalized,
        "two fixed --steps": len(state.steps) == 2 and not state.loudest_energy,
        "an unnormalized --supervisor": not supervisor.normalized,
        "the feedback or the independent topology": state.topology in (FEEDBACK, INDEPENDENT),
        "--echo-path": isinstance(path, EchoPath),
        "one reference channel": state.bank.line.channels == 1,
        f"at most {MAX_TRANSIENT_TAPS} taps": taps <= MAX_TRANSIENT_TAPS,
        "filters that stay in place (--delay-ms)": view.settings.delay_ms is not None
        or not view.bulk_delay_samples,
        "a reference of steady level": is_steady(rows["reference"][:count]),
    }
    if unmet := [need for need, met in needs.items() if not met]:
        raise EchoCfbError(f"it needs {', '.join(unmet)}")
    assert isinstance(path, EchoPath)

    reference = np.array(recorder.opening_reference, np.float64)
    correlation = fftconvolve(np.pad(reference, (0, taps - 1)), reference[::-1], "valid") / len(reference)
    seen = path.taps_from(recorder.shift_samples() + view.bulk_delay_samples)[:taps, 0]
    modelled = np.pad(seen, (0, taps - len(seen)))
    # What the filters cannot reach disturbs them as noise does, and stays in the EMSE.
    beyond = max(0.0, np.sum(path.taps_from(0) ** 2) - modelled @ modelled) * correlation[0]
    curve = theory.transient(
        state.steps.tolist(),
        path=modelled,
        covariance=toeplitz(correlation),
        noise_variance=noise[:count].mean() + beyond,
        samples=count * recorder.row_samples,
        supervisor_step=supervisor.step,
        cycle_samples=state.cycle_samples if state.topology == FEEDBACK else None,
        activation=supervisor.activation,
    )
    emse = np.full(len(noise), np.nan)
    emse[:count] = curve.emse.reshape(count, -1).mean(axis=1) + beyond
    return emse
