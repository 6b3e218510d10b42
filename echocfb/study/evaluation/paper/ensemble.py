"""Runs filters on many realizations of a system, and predicts what they should do."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from echocfb import theory
from echocfb.combination.per_sample.traced import run_traced
from echocfb.combination.per_sample.transversal import TransversalCombination, make_transversal
from echocfb.combination.rules import NORMALIZED_CONVEX, Supervisor, VariableStep
from echocfb.compiled import State
from echocfb.study.evaluation.paper.system import Realization, System

# Runs are summed in batches of a fixed size, so the result does not depend on the number of cores.
_BATCH_RUNS = 50
_MAX_THREADS = 4  # Beyond this they only wait for the interpreter.
_SAMPLE_RATE = 16000  # Only the guard of nlms asks, and on these signals it never acts.


@dataclass(frozen=True)
class Filter:
    """A combination, or a lone filter, under test."""

    label: str
    steps: tuple[float, ...]
    supervisor: Supervisor | VariableStep = NORMALIZED_CONVEX
    cycle_samples: int | None = None
    topology: str = "feedback"
    components: str = "lms"


@dataclass(frozen=True)
class Ensemble(theory.LearningCurve):
    """The simulated counterpart of a predicted learning curve."""

    equivalent_step: np.ndarray


def simulate(system: System, filters: Sequence[Filter], runs: int, seed: Sequence[int]) -> list[Ensemble]:
    """Every filter sees the same realizations."""
    batches = [range(first, min(first + _BATCH_RUNS, runs)) for first in range(0, runs, _BATCH_RUNS)]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as threads:
        means = sum(threads.map(partial(_sum_batch, system, filters, seed), batches), np.zeros(1)) / runs
    return [
        Ensemble(emse, fast, slow, weight, state, np.maximum(squared - state**2, 0), step)
        for emse, fast, slow, weight, state, squared, step in means
    ]


def _sum_batch(system: System, filters: Sequence[Filter], seed: Sequence[int], runs: range) -> np.ndarray:
    states = [_build(system, under_test) for under_test in filters]
    # Putting a state back takes a fraction of the time that building it does.
    beginning = [field for state in states for field in _fields(state)]
    sums = np.zeros((len(filters), 7, system.samples))
    for run in runs:
        data = system.draw(np.random.default_rng([*seed, run]))
        for its_sums, state in zip(sums, states, strict=True):
            for total, curve in zip(its_sums, _run(state, data), strict=True):
                total += curve
        for owner, name, value in beginning:
            if isinstance(value, np.ndarray):
                getattr(owner, name)[...] = value
            else:
                setattr(owner, name, value)
    return sums


def _fields(state: State) -> Iterator[tuple[State, str, object]]:
    """A copy of every number and array in a state and in the states within it."""
    for name, value in state.__getstate__().items():
        if isinstance(value, State | list):
            for inner in value if isinstance(value, list) else [value]:
                yield from _fields(inner)
        else:
            yield state, name, copy(value)


def _build(system: System, under_test: Filter) -> TransversalCombination:
    # An independent regressor is one tap of each of many channels.
    taps, channels = (1, system.taps) if system.independent else (system.taps, 1)
    return make_transversal(
        components=under_test.components,
        taps=taps,
        reference_channels=channels,
        sample_rate=_SAMPLE_RATE,
        topology=under_test.topology,
        supervisor=under_test.supervisor,
        steps=under_test.steps,
        cycle_samples=under_test.cycle_samples,
    )


def _run(state: TransversalCombination, data: Realization) -> list[np.ndarray]:
    trace = run_traced(state, data.mic, data.reference, data.history)
    errors = trace.error, trace.component_errors[0], trace.component_errors[-1]
    excess = [np.square(error - data.noise) for error in errors]
    a = trace.supervisor_state
    return [*excess, trace.mixing_weight, a, a * a, trace.equivalent_step]


def theorem_1(system: System, under_test: Filter) -> list[theory.SteadyState]:
    """For each stage of the path's walk."""
    assert isinstance(under_test.supervisor, Supervisor)
    return [
        theory.steady_state(
            under_test.steps,
            taps=system.taps,
            input_variance=1.0,
            noise_variance=system.noise_variance,
            walk_variance=walk_variance,
            components=under_test.components,
            activation=under_test.supervisor.activation,
        )
        for walk_variance in system.walk_variances
    ]


def theorem_2(system: System, under_test: Filter) -> theory.LearningCurve | None:
    """None for the filters that it does not cover."""
    supervisor = under_test.supervisor
    plain_pair = under_test.components == "lms" and len(under_test.steps) == 2
    if not plain_pair or under_test.topology not in ("feedback", "independent"):
        return None
    if not isinstance(supervisor, Supervisor) or supervisor.normalized:
        return None
    (walk_variance,) = system.walk_variances
    predict = (
        partial(theory.transient, covariance=system.covariance)
        if system.correlation
        else partial(theory.white_transient, input_variance=1.0)
    )
    return predict(
        under_test.steps,
        path=system.path,
        noise_variance=system.noise_variance,
        samples=system.samples,
        supervisor_step=supervisor.step,
        cycle_samples=under_test.cycle_samples if under_test.topology == "feedback" else None,
        activation=supervisor.activation,
        walk_variance=walk_variance,
    )
