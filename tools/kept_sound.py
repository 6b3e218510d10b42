"""What each canceller costs the local sound, as a stream: in random wirings, and over a faint echo.

python -m tools.kept_sound --draws 100 --speech VOICES --rooms ROOMS
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import click
import numpy as np

from echocfb import EchoCfbError
from echocfb.study.evaluation import wirings
from echocfb.study.evaluation.field_cases import CASES
from echocfb.study.evaluation.field_cases.transparency import END_S, START_S, sdr_over_mic_db
from echocfb.study.evaluation.field_cases.trial import Trial
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.scenes import Scene
from tools.common.material import material_options
from tools.common.peers import Aec3, Speex, System, echocfb_with
from tools.common.tables import print_table
from tools.quality.scoring import Clip, run_clip
from tools.wirings import MOST_LOSS_DB, REMOVED_DB

SYSTEMS: dict[str, System] = {"speex": Speex, "aec3": Aec3, "echocfb": echocfb_with()}
SOUNDS, OVER_ECHO_DB = ("voice", "guitar", "band"), (15, 30, 45)


def streamed(system: System, scene: Scene) -> np.ndarray:
    return run_clip(system, Clip("scene", "mixed", scene.sample_rate, 0.0, scene.mic, scene.reference, None))[
        0
    ]


def wiring_counts(systems: Mapping[str, System], seeds: range, material: Material) -> dict[str, list[str]]:
    """In how many calls the voice is kept, and the echo goes. Either alone is easy."""
    outcomes = defaultdict(list)
    for seed in seeds:
        wiring = wirings.draw_wiring(np.random.default_rng(seed))
        if not wiring.passes_for_an_echo(in_stream=True):
            scene = wirings.wired_scene(replace(wiring, reference_later_s=0.0), seed, material)
            for name, system in systems.items():
                outcomes[name].append(
                    wirings.outcome_of(wiring, scene, streamed(system, scene), first_turn=1)
                )
    counts = {}
    for name in systems:
        kept = [outcome.loss_db <= MOST_LOSS_DB for outcome in outcomes[name]]
        removed = [one.removed_db >= REMOVED_DB for one in outcomes[name] if one.removed_db is not None]
        counts[name] = [f"{sum(flags)} of {len(flags)}" for flags in (kept, removed)]
    return counts


def mean_sdrs_db(
    systems: Mapping[str, System], case_name: str, seeds: range, material: Material
) -> dict[str, float]:
    case, sdrs_db = CASES[case_name], defaultdict(list)
    for seed in seeds:
        scene = Trial({**case.scene, "seed": seed, "material": material}, {}, case.fault).scene
        for name, system in systems.items():
            sdrs_db[name].append(sdr_over_mic_db(scene, streamed(system, scene), START_S, END_S))
    return {name: float(np.mean(values)) for name, values in sdrs_db.items()}


@click.command(help=__doc__)
@click.option("--draws", default=100, type=click.IntRange(min=1), show_default=True, help="Random wirings.")
@click.option("--seeds", default=4, type=click.IntRange(min=1), show_default=True, help="Scenes for an SDR.")
@click.option("--first-seed", default=0, type=click.IntRange(min=0))
@material_options
def main(draws: int, seeds: int, first_seed: int, material: Material) -> None:
    try:
        rows = wiring_counts(SYSTEMS, range(first_seed, first_seed + draws), material)
        for sound in SOUNDS:
            names = (f"transparency/{sound}-{over_db}db" for over_db in OVER_ECHO_DB)
            levels = [
                mean_sdrs_db(SYSTEMS, name, range(first_seed, first_seed + seeds), material) for name in names
            ]
            for name, row in rows.items():
                row.append(", ".join(f"{round(sdrs_db[name]):d}" for sdrs_db in levels))
    except EchoCfbError as error:
        raise click.ClickException(str(error)) from error
    columns = ["System", "Voice kept", "Echo removed", *(f"SDR: {sound}" for sound in SOUNDS)]
    print_table("What is kept", columns, ([name, *row] for name, row in rows.items()))


if __name__ == "__main__":
    main()
