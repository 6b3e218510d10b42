"""Holds the Kalman pair's prediction to the real canceller, by Monte-Carlo over voices, rooms and noise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.study.evaluation.scenes import Scene, make_scene
from echocfb.study.evaluation.verdicts import Verdict
from echocfb.study.log.recorder import ROW_S, Recorder, Rows
from echocfb.study.log.truth import KnownEcho

SCENARIO = "kalman"
TITLE = "The Kalman pair's EMSE against its prediction"
SOURCE = "recursion"
RUNS = 4  # Each is a whole call, so --runs does not apply.
SECONDS = 8
SETTLED_ROWS = slice(-round(SECONDS / 2 / ROW_S), None)
TOLERANCE_DB = 1.5
# The recursion takes a voice as independent from block to block, and so is about 1 dB low for this filter.
FAST_IN_DOUBLE_TALK_TOLERANCE_DB = 3.0
# The recorder's name for each of the recursion's powers.
MEASURED = {"combined": "emse", "fast": "fast_emse", "slow": "slow_emse", "cross": "cross_emse"}


@dataclass(frozen=True)
class Condition:
    label: str
    scene: Mapping[str, Any]
    tail_ms: float


# In the first the covariance is most of the EMSE. In the second the mean is, until the local voice comes.
CONDITIONS = (
    Condition("loud noise", {"noise_dbfs": -38}, 192),
    Condition("short tail, double talk", {"noise_dbfs": -65, "near_talk": [(5, 7)]}, 128),
)


@dataclass(frozen=True)
class Curves:
    """Powers by row, under the names of `theory.KalmanEmse`. NaN until the echo is found."""

    measured: Rows
    predicted: Rows

    def settled_db(self, name: str, rows: slice) -> tuple[float, float]:
        measured, predicted = (
            float(np.mean(curves[name][rows])) for curves in (self.measured, self.predicted)
        )
        return 10 * np.log10(measured), 10 * np.log10(predicted)

    def mean_gap_db(self) -> float:
        gaps_db = np.abs(10 * np.log10(self.measured["combined"] / self.predicted["combined"]))
        known = ~np.isnan(gaps_db)
        return float(gaps_db[known].mean()) if known.any() else np.nan


def record_scene(scene: Scene, *, echo_is_known: bool = True, **options: Any) -> Recorder:
    """`options` go to `EchoCanceller`."""
    reference = scene.reference.reshape(len(scene.mic), -1)
    canceller = EchoCanceller(
        scene.sample_rate, reference_channels=reference.shape[1], suppress=False, **options
    )
    recorder = Recorder(canceller, lambda: 0, KnownEcho(scene.echo) if echo_is_known else None)
    recorder.process(scene.mic[:, None], reference)
    return recorder


def curves_of(recorder: Recorder) -> Curves:
    rows = recorder.rows()
    predicted = recorder.forecast.rows(len(rows["time_s"]))
    return Curves({name: rows[column] for name, column in MEASURED.items()}, predicted)


def simulate(seed: int) -> dict[str, Curves]:
    """Each condition's mean curves."""
    ensembles = {}
    for number, condition in enumerate(CONDITIONS):
        first_seed = (seed * len(CONDITIONS) + number) * RUNS
        scenes = (make_scene(first_seed + run, seconds=SECONDS, **condition.scene) for run in range(RUNS))
        runs = [curves_of(record_scene(scene, tail_ms=condition.tail_ms)) for scene in scenes]
        ensembles[condition.label] = Curves(
            _mean([run.measured for run in runs]), _mean([run.predicted for run in runs])
        )
    return ensembles


def _mean(runs: list[Rows]) -> Rows:
    return {name: np.mean([run[name] for run in runs], axis=0) for name in MEASURED}


def judge(ensembles: Mapping[str, Curves]) -> Iterator[Verdict]:
    for condition in CONDITIONS:
        label, curves = condition.label, ensembles[condition.label]
        for name in MEASURED:
            levels_db = curves.settled_db(name, SETTLED_ROWS)
            chases_voice = name == "fast" and "near_talk" in condition.scene
            tolerance_db = FAST_IN_DOUBLE_TALK_TOLERANCE_DB if chases_voice else TOLERANCE_DB
            yield Verdict(SCENARIO, f"{label}: {name} EMSE", *levels_db, tolerance_db, SOURCE)
        yield Verdict(
            SCENARIO, f"{label}: mean gap", curves.mean_gap_db(), 0.0, TOLERANCE_DB, SOURCE, "at most"
        )
