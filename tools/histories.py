"""Play recorded scenes after random histories, and compare each with a cold start.

python -m tools.histories RECORDINGS --speech VOICES
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import soxr

from echocfb.study.evaluation import histories
from echocfb.study.evaluation.histories import EVENTS, RATE, Setting, Stretch
from echocfb.study.evaluation.material import read_recordings
from tools.common.tables import print_table

SCENE_S = 11
CLOSE_DB = 3.0
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def read_scene(folder: Path) -> Stretch:
    sides = [soxr.resample(*read_recordings(folder, name)[0], RATE) for name in ("mic.*", "ref.*")]
    return np.array([side[: min(*map(len, sides), SCENE_S * RATE)] for side in sides])


@click.command(help=__doc__)
@click.argument("recordings", type=FOLDER)
@click.option("--speech", required=True, type=FOLDER, help="A folder of dry voices.")
@click.option("--histories", "count", default=10, type=click.IntRange(min=1), help="For each scene.")
@click.option("--events", default=5, type=click.IntRange(min=1), help="The most in one history.")
@click.option("--seed", default=0, type=click.IntRange(min=0))
@click.option("--files", "as_file", is_flag=True, help="As files, and not as streams.")
def main(recordings: Path, speech: Path, count: int, events: int, seed: int, as_file: bool) -> None:
    scenes = {folder.name: read_scene(folder) for folder in sorted(recordings.glob("far-*"))}
    if len(scenes) < 2:
        raise click.UsageError(f"{recordings} needs two folders named far-*, each with a mic and a ref")
    voices, losses_db, failures = read_recordings(speech), [], []

    def rows() -> Iterator[list[str]]:
        for index, (name, scene) in enumerate(scenes.items()):
            setting = Setting(scene, [other for other in scenes.values() if other is not scene], voices)
            cold_db, results = histories.removed_after_db([], scene, as_file), []
            for rng in np.random.default_rng([seed, index]).spawn(count):
                names = rng.choice(list(EVENTS), rng.integers(events) + 1).tolist()
                history = histories.draw_history(rng, setting, names)
                results.append((histories.removed_after_db(history, scene, as_file), names))
            removed_db = [result[0] for result in results]
            losses_db.extend(cold_db - np.array(removed_db))
            failures.append(sum(value < histories.required_db(cold_db) for value in removed_db))
            figures = [f"{value:.1f}" for value in (cold_db, np.median(removed_db), min(removed_db))]
            yield [name, *figures, str(failures[-1]), ", ".join(min(results)[1])]

    print_table("Removed (dB)", ["Scene", "Cold", "Median", "Worst", "Failures", "The worst history"], rows())
    close = sum(loss_db <= CLOSE_DB for loss_db in losses_db)
    print(
        f"\nOf {len(losses_db)} histories, {sum(failures)} fail; {close} are within {CLOSE_DB:g} dB of cold"
    )
    sys.exit(1 if sum(failures) else 0)


if __name__ == "__main__":
    main()
