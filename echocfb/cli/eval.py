"""`echocfb eval`: the regression check."""

import json
import math
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from echocfb.cli.options import force_option
from echocfb.errors import EchoCfbError
from echocfb.files.outputs import writing_outputs
from echocfb.files.signals import unwinding_on_termination
from echocfb.study.evaluation.verdicts import Verdict

if TYPE_CHECKING:
    from echocfb.study.evaluation.baseline import Baseline
    from echocfb.study.evaluation.suite import Plan

JSON_FORMAT_VERSION = 1
MAX_RUNS = 10_000  # Ten times the paper's largest ensemble. The time taken grows in proportion.
ANY_PATH = click.Path(readable=False, path_type=Path)  # Checked on opening, where an error is one line.
_ROW = "  {:<7} {:>8} {:>10} {:>9}  {:<11}  {}"


@click.command("eval", short_help="Check the paper's results and the canceller.")
@click.argument("scenarios", nargs=-1)
@click.option("--list", "list_only", is_flag=True, help="Name the scenarios and exit.")
@click.option(
    "--runs",
    type=click.IntRange(1, MAX_RUNS),
    help="For each of the paper's ensembles; fewer widen the tolerances.  [default: the paper's]",
)
@click.option("--seed", type=click.IntRange(0), help="For the ensembles and the scenes.  [default: 0]")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@click.option("--plots", type=ANY_PATH, metavar="DIR", help="Draw the ensembles' figures into this folder.")
@click.option(
    "--recordings", type=ANY_PATH, metavar="DIR", help="Also measure this folder of your own pairs."
)
@click.option("--save-baseline", type=ANY_PATH, metavar="FILE", help="Save the measurements.")
@click.option(
    "--baseline", "baseline_path", type=ANY_PATH, metavar="FILE", help="Repeat a saved run and compare."
)
@force_option
def command(
    scenarios: tuple[str, ...],
    list_only: bool,
    runs: int | None,
    seed: int | None,
    as_json: bool,
    plots: Path | None,
    recordings: Path | None,
    save_baseline: Path | None,
    baseline_path: Path | None,
    force: bool,
) -> None:
    """Run the paper's experiments, then generated acoustic scenes. Exit with 0 only if every check holds.

    SCENARIOS are names such as A, kalman or barge-in, or the groups paper and acoustic.
    """
    from echocfb.files.atomic import replacing
    from echocfb.study.evaluation import suite
    from echocfb.study.evaluation.baseline import encode_baseline, read_baseline

    if list_only:
        click.echo("\n".join(suite.describe()))
        return
    baseline = read_baseline(baseline_path) if baseline_path else None
    plan = _plan(scenarios, seed, runs, recordings, baseline)
    measured: list[Verdict] = []
    shown: list[Verdict] = []

    def show(verdicts: list[Verdict]) -> None:
        for verdict in verdicts:
            if not as_json:
                _print_row(verdict, shown[-1] if shown else None)
            shown.append(verdict)

    with (
        unwinding_on_termination(),
        writing_outputs(
            given=[save_baseline] if save_baseline else [],
            chosen=_figures(plan, plots) if plots else [],
            inputs=_inputs(plan, baseline_path),
            force=force,
        ),
        replacing(save_baseline) if save_baseline else nullcontext() as saved,
    ):
        for verdicts in suite.run(plan, plots):
            measured += verdicts
            show([*verdicts, *baseline.compare(verdicts)] if baseline else verdicts)
        show(baseline.missing(plan.scenarios, measured) if baseline else [])
        if saved and save_baseline:
            saved.write(encode_baseline(save_baseline, plan, measured))

    failures = sum(not verdict.passed for verdict in shown)
    if as_json:
        record = {"format_version": JSON_FORMAT_VERSION, "seed": plan.seed, "runs": plan.runs}
        click.echo(json.dumps(record | {"passed": not failures, "results": list(map(_as_json, shown))}))
    else:
        click.echo(
            f"{failures} of {len(shown)} checks FAILED." if failures else f"All {len(shown)} checks hold."
        )
    click.get_current_context().exit(1 if failures else 0)


def _plan(
    names: tuple[str, ...],
    seed: int | None,
    runs: int | None,
    recordings: Path | None,
    baseline: "Baseline | None",
) -> "Plan":
    from echocfb.study.evaluation.suite import DEFAULT_SELECTION, RECORDINGS, Plan, select

    saved = baseline.plan if baseline else Plan(DEFAULT_SELECTION, seed or 0, runs, None)
    if seed not in (None, saved.seed) or runs not in (None, saved.runs):
        raise EchoCfbError("a baseline is compared with the seed and runs it was saved with: leave them out")
    scenarios = select([*(names or saved.scenarios), *([RECORDINGS] if recordings else [])])
    if baseline and not set(scenarios) & set(saved.scenarios):
        raise EchoCfbError("the baseline holds none of these scenarios, so there is nothing to compare")
    return Plan(scenarios, saved.seed, saved.runs, recordings or saved.recordings)


def _figures(plan: "Plan", folder: Path) -> list[Path]:
    from echocfb.study.evaluation.suite import GROUPS, KALMAN

    drawn = [name for name in plan.scenarios if name in (*GROUPS["paper"], KALMAN)]
    return [folder / f"{name.replace('/', '-')}.png" for name in drawn]


def _inputs(plan: "Plan", baseline_path: Path | None) -> list[Path]:
    from echocfb.files.batch.pairs import find_pairs
    from echocfb.study.evaluation.suite import RECORDINGS

    pairs = find_pairs(plan.recordings) if plan.recordings and RECORDINGS in plan.scenarios else []
    recordings = [path for pair in pairs for path in (*pair.mics, *pair.references)]
    return [baseline_path, *recordings] if baseline_path else recordings


def _print_row(verdict: Verdict, previous: Verdict | None) -> None:
    if previous is None:
        click.echo(_ROW.format("verdict", "measured", "predicted", "tolerance", "from", "check"))
    if previous is None or previous.scenario != verdict.scenario:
        click.secho(verdict.scenario, bold=True)
    word, colour = ("ok", "green") if verdict.passed else ("FAIL", "red")
    relation = {"within": "", "at least": ">= ", "at most": "<= "}[verdict.bound]
    click.echo(
        _ROW.format(
            click.style(f"{word:<7}", fg=colour),
            f"{verdict.measured:.2f}",
            f"{relation}{verdict.predicted:.2f}",
            f"{verdict.tolerance:.2f}",
            verdict.source,
            click.format_filename(verdict.check) + (f" ({verdict.unit})" if verdict.unit else ""),
        )
    )


def _as_json(verdict: Verdict) -> dict[str, object]:
    measured = verdict.measured if math.isfinite(verdict.measured) else None
    return asdict(verdict) | {"measured": measured, "passed": verdict.passed}
