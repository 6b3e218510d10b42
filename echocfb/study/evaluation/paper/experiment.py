"""Runs one of the paper's scenarios and judges it."""

import math
import zlib

from echocfb.study.evaluation.paper.ensemble import simulate
from echocfb.study.evaluation.paper.gates import THEOREM_1, Outcome
from echocfb.study.evaluation.paper.scenarios import SCENARIOS
from echocfb.study.evaluation.verdicts import Verdict


def run_scenario(name: str, seed: int, runs: int | None) -> tuple[list[Verdict], list[Outcome]]:
    """With fewer `runs` than the scenario's own, tolerances grow as the ensemble's noise does."""
    scenario = SCENARIOS[name]
    runs = runs or scenario.runs
    widening = math.sqrt(max(1.0, scenario.runs / runs))
    filters = list(scenario.gates)
    ensembles = simulate(scenario.system, filters, runs, (seed, zlib.crc32(name.encode())))
    outcomes = [
        Outcome(
            scenario.system,
            under_test,
            ensemble,
            scenario.settled_samples,
            any(gate.source == THEOREM_1 for gate in scenario.gates[under_test]),
        )
        for under_test, ensemble in zip(filters, ensembles, strict=True)
    ]
    verdicts = [
        Verdict(
            name,
            f"{outcome.filter.label}: {check}",
            measured,
            predicted,
            gate.tolerance_db * widening,
            gate.source,
            gate.bound,
        )
        for outcome in outcomes
        for gate in scenario.gates[outcome.filter]
        for check, measured, predicted in gate.rows(outcome)
    ]
    return verdicts, outcomes
