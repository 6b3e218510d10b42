"""Theorem 2 and Corollary 1: the learning curve of two LMS filters, sample by sample.

Both assume independent Gaussian regressors and an unnormalized supervisor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocfb.combination.activation import CONVEX, Activation
from echocfb.combination.checks import check_count, check_number, check_steps
from echocfb.errors import EchoCfbError
from echocfb.study.theory.component_moments import ColouredMoments, WhiteMoments
from echocfb.study.theory.supervisor_moments import SupervisorMoments

# Eigenvalues this far below zero, against the largest, are rounding errors.
_EIGENVALUE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class LearningCurve:
    """Ensemble means, one value a sample. The state is the supervisor's `a`."""

    emse: NDArray[np.float64]
    fast_emse: NDArray[np.float64]
    slow_emse: NDArray[np.float64]
    mixing_weight: NDArray[np.float64]
    state_mean: NDArray[np.float64]
    state_variance: NDArray[np.float64]


def transient(
    steps: Sequence[float],
    *,
    path: ArrayLike,
    covariance: ArrayLike,
    noise_variance: float,
    samples: int,
    supervisor_step: float,
    cycle_samples: int | None,
    activation: Activation = CONVEX,
    walk_variance: float = 0.0,
) -> LearningCurve:
    """Theorem 2, for filters that start at zero and identify `path`.

    `cycle_samples` is the feedback period L, or None for the independent topology.
    `walk_variance` extends the paper: each tap of the path takes a random step at every sample.
    """
    taps = _check_path(path)
    eigenvalues, basis = _decompose(covariance, len(taps))
    noise = check_number("noise_variance", noise_variance, zero_allowed=True)
    filters = ColouredMoments(_stable_pair(steps, eigenvalues), eigenvalues, basis.T @ taps, noise)
    supervisor = SupervisorMoments(activation, check_number("supervisor_step", supervisor_step), noise)
    return _iterate(filters, supervisor, samples, cycle_samples, walk_variance)


def white_transient(
    steps: Sequence[float],
    *,
    path: ArrayLike,
    input_variance: float,
    noise_variance: float,
    samples: int,
    supervisor_step: float,
    cycle_samples: int | None,
    activation: Activation = CONVEX,
    walk_variance: float = 0.0,
) -> LearningCurve:
    """Corollary 1: `transient` for white input, at a cost that does not grow with the taps."""
    taps = _check_path(path)
    power = check_number("input_variance", input_variance)
    noise = check_number("noise_variance", noise_variance, zero_allowed=True)
    pair = _stable_pair(steps, np.full(len(taps), power))
    filters = WhiteMoments(pair, len(taps), power, float(taps @ taps), noise)
    supervisor = SupervisorMoments(activation, check_number("supervisor_step", supervisor_step), noise)
    return _iterate(filters, supervisor, samples, cycle_samples, walk_variance)


def _iterate(
    filters: ColouredMoments | WhiteMoments,
    supervisor: SupervisorMoments,
    samples: int,
    cycle_samples: int | None,
    walk_variance: float,
) -> LearningCurve:
    cycle = None if cycle_samples is None else check_count("cycle_samples", cycle_samples)
    walk = check_number("walk_variance", walk_variance, zero_allowed=True)
    rows = np.empty((check_count("samples", samples), 6))
    for sample in range(len(rows)):
        if walk:
            filters.walk(walk)
        fast, slow, cross = filters.emse()
        shares = supervisor.shares()
        emse = shares[0] * fast + shares[1] * slow + shares[2] * cross
        rows[sample] = emse, fast, slow, supervisor.weight, supervisor.mean, supervisor.variance
        if cycle and sample % cycle == 0:
            filters.feed_back_and_adapt(shares, emse)
        else:
            filters.adapt((fast, slow, cross))
        supervisor.advance(fast, slow, cross)
    return LearningCurve(*rows.T)


def _finite_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise EchoCfbError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        raise EchoCfbError(f"{name} holds NaN or infinity")
    return array


def _check_path(path: ArrayLike) -> NDArray[np.float64]:
    taps = _finite_array("path", path)
    if taps.ndim != 1 or not taps.size:
        raise EchoCfbError(f"path must be one row of taps, not an array of shape {taps.shape}")
    return taps


def _decompose(covariance: ArrayLike, taps: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    matrix = _finite_array("covariance", covariance)
    if matrix.shape != (taps, taps):
        raise EchoCfbError(f"a path of {taps} taps needs a {taps} by {taps} covariance, not {matrix.shape}")
    if np.abs(matrix - matrix.T).max() > _EIGENVALUE_TOLERANCE * np.abs(matrix).max():
        raise EchoCfbError("covariance must be symmetric")
    eigenvalues, basis = np.linalg.eigh(matrix)
    if eigenvalues[-1] <= 0 or eigenvalues[0] < -_EIGENVALUE_TOLERANCE * eigenvalues[-1]:
        raise EchoCfbError("covariance must be positive semidefinite and not zero")
    return np.maximum(eigenvalues, 0), basis


def _stable_pair(steps: Sequence[float], eigenvalues: NDArray[np.float64]) -> tuple[float, float]:
    sizes = check_steps(steps)
    if len(sizes) != 2:
        raise EchoCfbError(f"Theorem 2 is about two filters, but {len(sizes)} steps were given")
    # The mean-square stability condition of LMS with Gaussian regressors.
    loads = sizes[0] * eigenvalues
    if loads.max() >= 1 or np.sum(loads / (1 - loads)) >= 2:
        raise EchoCfbError(
            f"step {sizes[0]:g} is unstable for this input: "
            f"steps below {2 / (3 * eigenvalues.sum()):.4g} are always stable"
        )
    return sizes[0], sizes[1]
