"""Everything that `echocfb eval` can run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import replacing
from echocfb.study.evaluation import feedback_benefit, kalman_ensemble
from echocfb.study.evaluation.field_cases import CASES, MAIN_CASES, run_case
from echocfb.study.evaluation.paper.experiment import run_scenario
from echocfb.study.evaluation.paper.scenarios import SCENARIOS
from echocfb.study.evaluation.recordings import SCENARIO as RECORDINGS
from echocfb.study.evaluation.recordings import measure_pair, usable_pairs
from echocfb.study.evaluation.verdicts import Verdict

KALMAN, FEEDBACK = kalman_ensemble.SCENARIO, feedback_benefit.SCENARIO
GROUPS = {"paper": tuple(SCENARIOS), "acoustic": (*MAIN_CASES, FEEDBACK), "field": (*CASES, FEEDBACK)}
DEFAULT_SELECTION = ("paper", KALMAN, "acoustic")
SCENARIO_NAMES = (*SCENARIOS, KALMAN, *CASES, FEEDBACK, RECORDINGS)


@dataclass(frozen=True)
class Plan:
    scenarios: tuple[str, ...]
    seed: int
    runs: int | None  # None for each scenario's own.
    recordings: Path | None


def select(names: Sequence[str]) -> tuple[str, ...]:
    """Expand groups, in any case of letters. `delay` stands for every `delay/...`."""
    chosen: list[str] = []
    for name in (part.strip().lower() for listed in names for part in listed.split(",")):
        matches = GROUPS.get(name) or [
            scenario
            for scenario in SCENARIO_NAMES
            if name in (scenario.lower(), scenario.lower().partition("/")[0])
        ]
        if not matches:
            raise EchoCfbError(f"there is no scenario {name!r}; `echocfb eval --list` names them")
        chosen += matches
    return tuple(dict.fromkeys(chosen))


def describe() -> list[str]:
    return [
        *(f"{name:<15} {scenario.title}" for name, scenario in SCENARIOS.items()),
        f"{KALMAN:<15} {kalman_ensemble.TITLE}",
        f"{FEEDBACK:<15} {feedback_benefit.TITLE}",
        *(f"{name}{'' if name in MAIN_CASES else '  (not by default)'}" for name in CASES),
        f"Groups: {', '.join(GROUPS)}, and any part of a name before its slash.",
    ]


def run(plan: Plan, plots: Path | None = None) -> Iterator[list[Verdict]]:
    """Yield each scenario's verdicts as they come."""
    if RECORDINGS in plan.scenarios and plan.recordings is None:
        raise EchoCfbError("the recordings scenario needs --recordings DIR")
    pairs = usable_pairs(plan.recordings) if plan.recordings and RECORDINGS in plan.scenarios else []
    if plots:
        if plots.is_file():
            raise EchoCfbError(f"--plots takes a folder, but {plots} is a file")
        plots.mkdir(parents=True, exist_ok=True)
    for name in plan.scenarios:
        if name == RECORDINGS:
            yield from (list(measure_pair(pair)) for pair in pairs)
        elif name in SCENARIOS:
            yield _run_paper(name, plan, plots)
        elif name == KALMAN:
            yield _run_kalman(plan.seed, plots)
        elif name == FEEDBACK:
            yield [feedback_benefit.measure_benefit(plan.seed)]
        else:
            yield _run_acoustic(name, plan.seed)


def _run_paper(name: str, plan: Plan, plots: Path | None) -> list[Verdict]:
    verdicts, outcomes = run_scenario(name, plan.seed, plan.runs)
    if plots:
        from echocfb.study.evaluation.paper.figures import draw_scenario

        with replacing(plots / f"{name.replace('/', '-')}.png") as file:
            file.write(draw_scenario(name, outcomes))
    return verdicts


def _run_kalman(seed: int, plots: Path | None) -> list[Verdict]:
    ensembles = kalman_ensemble.simulate(seed)
    if plots:
        from echocfb.study.evaluation.kalman_figure import draw_ensembles

        with replacing(plots / f"{KALMAN}.png") as file:
            file.write(draw_ensembles(ensembles))
    return list(kalman_ensemble.judge(ensembles))


def _run_acoustic(name: str, seed: int) -> list[Verdict]:
    return [
        Verdict(
            name,
            result.check,
            float(result.measured),
            result.limit,
            tolerance=0.0,
            source="requirement",
            bound="at least" if result.bound == "at least" else "at most",
            unit=result.unit,
        )
        for result in run_case(CASES[name], seed)
    ]
