"""The paper's result figures, A to I, and two extensions: their settings and their gates.

A gate against a reference value allows for the ensemble's noise. One against a theorem also allows
for the theorem's own error, which docs/algorithm.md describes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from echocfb.combination.rules import Supervisor, VariableStep
from echocfb.study.evaluation.paper.ensemble import Filter
from echocfb.study.evaluation.paper.gates import (
    Gate,
    follows_theorem_2,
    meets_theorem_1,
    meets_theorem_2,
    passes_through,
    settles_at,
)
from echocfb.study.evaluation.paper.system import System
from echocfb.study.theory import AFFINE


@dataclass(frozen=True)
class Scenario:
    title: str
    system: System
    gates: Mapping[Filter, Sequence[Gate]]
    panels: tuple[str, ...]  # What its figure shows; see figures.py.
    runs: int = 300
    settled_samples: int = 1000


def _cyclic(steps: tuple[float, ...], supervisor: Supervisor, cycle_samples: int) -> Filter:
    return Filter(f"L = {cycle_samples}", steps, supervisor, cycle_samples)


def _independent(steps: tuple[float, ...], supervisor: Supervisor) -> Filter:
    return Filter("independent", steps, supervisor, topology="independent")


def _normalized(step: float, beta: float, epsilon: float) -> Supervisor:
    return Supervisor(step, normalized=True, beta=beta, epsilon=epsilon)


def _sweep(steps: tuple[float, ...], own: Mapping[int, Sequence[Gate]]) -> dict[Filter, Sequence[Gate]]:
    """Every cycle length is held to Theorem 2, unless it has gates of its `own`."""
    supervisor = Supervisor(100)
    filters = [_cyclic(steps, supervisor, cycle) for cycle in (1, 10, 20, 50, 150)]
    return {
        under_test: own.get(under_test.cycle_samples or 0, [meets_theorem_2(0.4)])
        for under_test in (*filters, _independent(steps, supervisor))
    }


_WIDE, _GENTLE, _TRACKING = (0.05, 0.005), (0.01, 0.002), (0.08, 0.005)

SCENARIOS = {
    "A": Scenario(
        "Topologies",
        System(10, 1e-2, 4000),
        {
            _independent(_WIDE, Supervisor(200)): [
                settles_at(-35.7, within=0.3),
                passes_through(-25.45, 400, 600, within=0.4),
                follows_theorem_2(0.35),
            ],
            Filter("leakage", _WIDE, Supervisor(450), topology="leakage"): [
                settles_at(-35.65, within=0.3),
                passes_through(-33.65, 400, 600, within=1),
            ],
            Filter("handover", _WIDE, Supervisor(200), 10, "handover"): [
                settles_at(-35.7, within=0.3),
                passes_through(-33.85, 400, 600, within=1),
            ],
            Filter("feedback", _WIDE, Supervisor(270), 90): [
                settles_at(-35.55, within=0.3),
                passes_through(-33.75, 400, 600, within=1),
                meets_theorem_1(0.6),
                follows_theorem_2(0.4),
            ],
        },
        ("emse", "mixing_weight"),
    ),
    "B": Scenario(
        "The components under cyclic feedback",
        System(7, 1e-2, 4000),
        {
            _independent(_WIDE, Supervisor(200)): [settles_at(-37.3, within=0.3), follows_theorem_2(0.35)],
            _cyclic(_WIDE, Supervisor(200), 50): [
                settles_at(-37.05, within=0.3),
                passes_through(-33.75, 500, 700, within=1),
                meets_theorem_1(0.55),
                follows_theorem_2(0.5),
            ],
        },
        ("components",),
    ),
    "B/every-sample": Scenario(
        "Feedback at every sample slows the supervisor",
        System(7, 1e-2, 20000),
        {
            _cyclic(_WIDE, Supervisor(300), 1): [
                settles_at(-36.55, within=0.45),
                passes_through(-26.75, 500, 700, within=0.4),
                meets_theorem_1(0.75),
            ]
        },
        ("components", "mixing_weight"),
    ),
    "C": Scenario(
        "Cycle length, with correlated input",
        System(5, 1e-2, 20000, correlation=0.7),
        _sweep(
            _GENTLE,
            {
                # These two end while changing filters, where the linearised supervisor lags.
                10: [meets_theorem_2(2)],
                20: [meets_theorem_2(2)],
                50: [
                    settles_at(-42.3, within=0.4),
                    passes_through(-36.05, 4000, 6000, within=0.3),
                    meets_theorem_2(0.4),
                ],
            },
        ),
        ("sweep", "emse"),
    ),
    "D": Scenario(
        "Cycle length, when tracking",
        System(5, 1e-2, 10000, walk_variances=(1e-5,)),
        _sweep(
            (0.07, 0.01), {10: [settles_at(-27.2, within=0.15), meets_theorem_1(0.65), meets_theorem_2(0.4)]}
        ),
        ("sweep",),
        settled_samples=5000,
    ),
    "E": Scenario(
        "The affine supervisor on a fixed path",
        System(10, 1e-3, 20000),
        {
            _cyclic(_GENTLE, Supervisor(1.5, AFFINE), 20): [
                settles_at(-42.5, within=0.3),
                follows_theorem_2(0.25),
            ],
            _independent(_GENTLE, Supervisor(1.5, AFFINE)): [meets_theorem_2(0.4)],
        },
        ("emse", "equivalent_step"),
    ),
    "F": Scenario(
        "Steady state, with a normalized supervisor",
        System(10, 1e-3, 20000, correlation=0.7),
        {
            _cyclic(_GENTLE, _normalized(30, 0.9, 1e-2), 1): [
                settles_at(-49.3, within=0.35),
                meets_theorem_1(0.75),
            ],
            _cyclic(_GENTLE, _normalized(10, 0.9, 1e-3), 50): [
                settles_at(-49.65, within=0.35),
                passes_through(-43.95, 1000, 2000, within=0.4),
                meets_theorem_1(0.35),
            ],
        },
        ("emse",),
    ),
    # G and H use independent regressors: on a delay line their fast filters burst now and then.
    "G": Scenario(
        "Tracking a path that slows down",
        System(10, 1e-2, 6000, walk_variances=(1e-4, 1e-5, 1e-6), independent=True),
        {
            Filter("feedback", _TRACKING, _normalized(0.7, 0.7, 1e-2), 10): [
                settles_at(-17.4, -23.8, -29.35, within=0.25),
                meets_theorem_1(0.8),
            ],
            _independent(_TRACKING, _normalized(0.5, 0.9, 1e-2)): [
                settles_at(-17.15, -22.45, -29.1, within=0.25)
            ],
            Filter("VSS-LMS", _TRACKING, VariableStep()): [settles_at(-17.4, -24.05, -27.8, within=0.25)],
        },
        ("emse", "equivalent_step"),
        settled_samples=500,
    ),
    "H": Scenario(
        "Transient, with the convex supervisor",
        System(10, 1e-2, 5000, correlation=0.7, independent=True),
        {
            _cyclic(_WIDE, Supervisor(250), 100): [
                settles_at(-35.55, within=0.2),
                passes_through(-31.85, 400, 600, within=0.4),
                follows_theorem_2(0.3),
                follows_theorem_2(1.6, worst=True),
            ]
        },
        ("components", "state_mean", "state_variance"),
        runs=1000,
    ),
    "I": Scenario(
        "Transient, with the affine supervisor",
        System(7, 1e-2, 4000),
        {
            _cyclic((0.05, 0.01), Supervisor(2, AFFINE), 80): [
                settles_at(-35.13, within=0.17),
                follows_theorem_2(0.27),
            ]
        },
        ("components", "state_mean", "state_variance"),
        runs=1000,
    ),
    "nlms": Scenario(
        "Theorem 1 extended to NLMS",
        System(10, 1e-2, 9000, walk_variances=(1e-5, 1e-6, 0.0), independent=True),
        {
            Filter("lone", (0.2,), components="nlms"): [meets_theorem_1(0.25)],
            Filter("feedback", (0.8, 0.05), Supervisor(1, normalized=True), 10, components="nlms"): [
                meets_theorem_1(1)
            ],
        },
        ("emse", "equivalent_step"),
        settled_samples=500,
    ),
    "hierarchy": Scenario(
        "Three filters, and one alone",
        System(10, 1e-2, 12000, walk_variances=(1e-4, 3e-6, 1e-7)),
        {
            Filter("three", (0.06, 0.015, 0.002), Supervisor(3, normalized=True), 100): [
                meets_theorem_1(0.8)
            ],
            Filter("lone", (0.015,)): [meets_theorem_1(0.5)],
        },
        ("emse", "equivalent_step"),
    ),
}
