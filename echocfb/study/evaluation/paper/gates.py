"""What a simulated learning curve is held to."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from echocfb import theory
from echocfb.study.evaluation.paper.ensemble import Ensemble, Filter, theorem_1, theorem_2
from echocfb.study.evaluation.paper.system import System
from echocfb.study.evaluation.verdicts import Bound

SMOOTHING_SAMPLES = 50  # Unsmoothed, a curve of 300 runs is too noisy to compare.
THEOREM_1, THEOREM_2 = "Theorem 1", "Theorem 2"
REFERENCE = "reference"  # The mean of many ensembles of an independent float64 simulation.


@dataclass(frozen=True)
class Outcome:
    """One filter's simulation, with the theory for it."""

    system: System
    filter: Filter
    simulated: Ensemble
    settled_samples: int  # How much of the end of a stage counts as its steady state.
    held_to_theorem_1: bool

    @cached_property
    def predicted(self) -> theory.LearningCurve | None:
        return theorem_2(self.system, self.filter)

    def settled_db(self, curve: theory.LearningCurve | None = None) -> list[float]:
        """For each stage."""
        stages = (curve or self.simulated).emse.reshape(len(self.system.walk_variances), -1)
        return decibels(stages[:, -self.settled_samples :].mean(axis=1)).tolist()


@dataclass(frozen=True)
class Gate:
    rows: Callable[[Outcome], Iterator[tuple[str, float, float]]]  # (check, measured, predicted)
    tolerance_db: float
    source: str
    bound: Bound = "within"


def decibels(power: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(power)


def smoothed(curve: np.ndarray, samples: int = SMOOTHING_SAMPLES) -> np.ndarray:
    return curve.reshape(-1, samples).mean(axis=1)


def _by_stage(outcome: Outcome, predicted_db: list[float]) -> Iterator[tuple[str, float, float]]:
    for stage, pair in enumerate(zip(outcome.settled_db(), predicted_db, strict=True), 1):
        yield ("settled EMSE" if len(predicted_db) == 1 else f"stage {stage} EMSE"), *pair


def settles_at(*levels_db: float, within: float) -> Gate:
    return Gate(lambda outcome: _by_stage(outcome, list(levels_db)), within, REFERENCE)


def passes_through(level_db: float, start: int, stop: int, within: float) -> Gate:
    """The steady state alone seldom shows that feedback is missing. The way there does."""

    def rows(outcome: Outcome) -> Iterator[tuple[str, float, float]]:
        yield (
            f"EMSE over {start}-{stop}",
            float(decibels(outcome.simulated.emse[start:stop].mean())),
            level_db,
        )

    return Gate(rows, within, REFERENCE)


def meets_theorem_1(within: float) -> Gate:
    def rows(outcome: Outcome) -> Iterator[tuple[str, float, float]]:
        stages = theorem_1(outcome.system, outcome.filter)
        return _by_stage(outcome, [float(decibels(stage.emse)) for stage in stages])

    return Gate(rows, within, THEOREM_1)


def meets_theorem_2(within: float) -> Gate:
    def rows(outcome: Outcome) -> Iterator[tuple[str, float, float]]:
        assert outcome.predicted is not None
        return _by_stage(outcome, outcome.settled_db(outcome.predicted))

    return Gate(rows, within, THEOREM_2)


def follows_theorem_2(within: float, *, worst: bool = False) -> Gate:
    """Over the whole curve: the mean distance, or the worst."""

    def rows(outcome: Outcome) -> Iterator[tuple[str, float, float]]:
        assert outcome.predicted is not None
        gaps = np.abs(decibels(smoothed(outcome.simulated.emse) / smoothed(outcome.predicted.emse)))
        yield ("worst gap", float(gaps.max()), 0.0) if worst else ("mean gap", float(gaps.mean()), 0.0)

    return Gate(rows, within, THEOREM_2, "at most")
