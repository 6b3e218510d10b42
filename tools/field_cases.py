"""Run the field cases: `python -m tools.field_cases [NAME...]`. A name selects all that start with it.

`behind-aec3` needs the benchmark's peer, and runs only when named.
"""

import sys
from collections.abc import Iterator, Sequence

import click
import numpy as np

from echocfb.study.evaluation.field_cases import CASES, Result, run_case
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.material import Material
from tools.common.material import material_options
from tools.common.tables import print_table
from tools.quality.behind_aec3 import BEHIND_AEC3


def select(names: Sequence[str], skipped: Sequence[str]) -> list[Case]:
    cases = [*CASES.values(), *([BEHIND_AEC3] if BEHIND_AEC3.name in names else [])]
    for name in (*names, *skipped):
        if not any(case.name.startswith(name) for case in cases):
            raise click.UsageError(f"no case starts with {name!r}; the cases are {', '.join(CASES)}")
    chosen = (case for case in cases if case.name.startswith(tuple(names) or ""))
    return [case for case in chosen if not case.name.startswith(tuple(skipped))]


def describe(by_seed: Sequence[Result], seeds: Sequence[int]) -> list[str]:
    """One check over all the seeds, as a table row."""
    worst = by_seed[int(np.argmin([result.margin for result in by_seed]))]
    failed = [str(seed) for seed, result in zip(seeds, by_seed, strict=True) if not result.passed]
    median = np.median([result.measured for result in by_seed])
    verdict = f"FAIL (seed {', '.join(failed)})" if failed else "pass"
    return [worst.case, worst.check, f"{median:.1f}", f"{worst.measured:.1f}", worst.required, verdict]


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--skip", "skipped", multiple=True, help="Leave these out, such as the ten-minute 'drift'.")
@click.option("--seeds", "count", default=1, type=click.IntRange(min=1), help="Scenes for each case.")
@click.option("--first-seed", default=0, type=click.IntRange(min=0))
@click.option("--failures", is_flag=True, help="Print only the checks that fail.")
@material_options
def main(
    names: Sequence[str],
    skipped: Sequence[str],
    count: int,
    first_seed: int,
    failures: bool,
    material: Material,
) -> None:
    chosen, seeds = select(names, skipped), range(first_seed, first_seed + count)
    verdicts: list[bool] = []

    def rows() -> Iterator[list[str]]:
        for case in chosen:
            for by_seed in zip(*(run_case(case, seed, material) for seed in seeds), strict=True):
                verdicts.append(all(result.passed for result in by_seed))
                if not (failures and verdicts[-1]):
                    yield describe(by_seed, seeds)

    print_table("Field cases", ["Case", "Check", "Median", "Worst", "Required", "Verdict"], rows())
    print(f"\n{sum(verdicts)} of {len(verdicts)} checks hold on every seed")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
