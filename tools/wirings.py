"""Draw calls whose wiring is random, and see whether the voice is kept and the echo goes.

python -m tools.wirings --draws 500 --speech VOICES --rooms ROOMS
"""

import sys
from collections.abc import Iterator

import click
import numpy as np

from echocfb.study.evaluation import wirings
from echocfb.study.evaluation.material import Material
from tools.common.material import material_options
from tools.common.tables import print_table

MOST_LOSS_DB, SMALL_LOSS_DB, REMOVED_DB = 6.0, 3.0, 25.0
MODES, RETURNED = ("Streams", "Files"), ", leak played"


@click.command(help=__doc__)
@click.option("--draws", default=100, type=click.IntRange(min=1))
@click.option("--first-seed", default=0, type=click.IntRange(min=0))
@material_options
def main(draws: int, first_seed: int, material: Material) -> None:
    results: dict[str, list[wirings.Outcome]] = {mode + kind: [] for kind in ("", RETURNED) for mode in MODES}

    def failures() -> Iterator[list[str]]:
        for seed in range(first_seed, first_seed + draws):
            wiring = wirings.draw_wiring(np.random.default_rng(seed))
            for mode, outcome in zip(MODES, wirings.run_wiring(wiring, seed, material), strict=True):
                if outcome:
                    results[mode + RETURNED * wiring.returns_voice].append(outcome)
                    if outcome.loss_db > SMALL_LOSS_DB or (outcome.removed_db or np.inf) < REMOVED_DB:
                        removed = "" if outcome.removed_db is None else f"{outcome.removed_db:.1f}"
                        yield [str(seed), mode, f"{outcome.loss_db:.1f}", removed, wiring.describe()]

    def summary(mode: str, outcomes: list[wirings.Outcome]) -> list[str]:
        losses_db = np.array([(outcome.loss_db, outcome.loss_with_first_turn_db) for outcome in outcomes])
        removed_db = np.array([outcome.removed_db for outcome in outcomes if outcome.removed_db is not None])
        lost = np.sum(losses_db[:, 0] > MOST_LOSS_DB), np.sum(losses_db[:, 1] > SMALL_LOSS_DB)
        share = f"{np.sum(removed_db >= REMOVED_DB)} of {len(removed_db)}"
        return [mode, str(len(outcomes)), *map(str, lost), f"{losses_db[:, 0].max():.1f}", share]

    print_table("The worst draws", ["Seed", "As", "Voice lost (dB)", "Removed (dB)", "Wiring"], failures())
    columns = ["As", "Draws", "Lose over 6 dB", "Over 3 dB, with first turns", "Worst (dB)", "25 dB removed"]
    print_table("Wirings", columns, (summary(*entry) for entry in results.items() if entry[1]))
    sys.exit(any(outcome.loss_db > MOST_LOSS_DB for outcomes in results.values() for outcome in outcomes))


if __name__ == "__main__":
    main()
