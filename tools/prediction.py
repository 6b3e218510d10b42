"""How close the Kalman pair's predicted EMSE is to the exact one, and how often the diagnosis is right.

python -m tools.prediction [--speech FOLDER --rooms FOLDER --room-names '*office*'] [--faults]
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import click
import numpy as np
from scipy.signal import fftconvolve

from echocfb.study.evaluation.kalman_ensemble import record_scene
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.scenes import Scene, make_scene
from echocfb.study.log.log import make_log
from tools.common.material import material_options

SECONDS = 20
CONDITIONS: dict[str, dict[str, Any]] = {
    **{f"noise at {level} dBFS": {"noise_dbfs": level} for level in (-50, -60, -70)},
    "double talk": {"noise_dbfs": -60, "near_talk": [(6, 9), (15, 18)]},
}


def with_echo(scene: Scene, echo: np.ndarray) -> Scene:
    echo = echo[: len(scene.mic)].astype(np.float32)
    return replace(scene, echo=echo, mic=echo + scene.near + scene.noise)


def faults(seed: int, material: Material) -> Iterator[tuple[str, Scene, dict[str, Any]]]:
    """Each with the canceller's options."""

    def scene(**settings: Any) -> Scene:
        return make_scene(seed, seconds=SECONDS, noise_dbfs=-60, material=material, **settings)

    fixed, other_echo = scene(), scene(room_change_s=0).echo
    moved = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(len(fixed.mic)) / fixed.sample_rate / 8)
    yield "another room at 12 s", scene(room_change_s=12), {}
    yield (
        "to another room and back in 8 s",
        with_echo(fixed, fixed.echo + moved * (other_echo - fixed.echo)),
        {},
    )
    yield "clipping at a fifth of the peak", scene(loudspeaker_clip=0.2), {}
    saturated = np.tanh(8 * fixed.reference) / 8
    yield "soft saturation", with_echo(fixed, fftconvolve(saturated, fixed.echo_path)), {}
    yield "a tail of 32 ms", fixed, {"tail_ms": 32}
    late = np.pad(fixed.echo, (round(1.6 * fixed.sample_rate), 0))[: len(fixed.echo)]
    yield "a second echo 1.6 s later", with_echo(fixed, fixed.echo + 0.3 * late), {}


@click.command(help=__doc__)
@click.option("--scenes", type=click.IntRange(1), default=6, show_default=True, help="For each condition.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--faults", "with_faults", is_flag=True, help="Diagnose faulty scenes instead.")
@material_options
def main(scenes: int, seed: int, with_faults: bool, material: Material) -> None:
    if with_faults:
        said: dict[str, Counter[str]] = {}
        for number in range(scenes):
            for name, scene, options in faults(seed + number, material):
                causes = make_log(record_scene(scene, **options)).causes
                said.setdefault(name, Counter())[" and ".join(causes) or "nothing"] += 1
        for name, counts in said.items():
            click.echo(f"{name}: {dict(counts)}")
        return
    click.echo("Predicted less exact EMSE in dB: over the last quarter; and the mean distance by row")
    for index, (name, settings) in enumerate(CONDITIONS.items()):
        settled_db, distances_db, alarms = [], [], Counter[str]()
        for number in range(index * scenes, (index + 1) * scenes):
            log = make_log(
                record_scene(make_scene(seed + number, seconds=SECONDS, material=material, **settings))
            )
            summary = log.summary()
            settled_db.append(summary["kalman_emse_db"] - summary["emse_db"])
            distances_db.append(np.nanmean(np.abs(log.columns["kalman_emse_db"] - log.columns["emse_db"])))
            alarms.update(log.causes)
        click.echo(
            f"{name}: {min(settled_db):+.1f} to {max(settled_db):+.1f}; {np.mean(distances_db):.1f}, "
            f"at worst {max(distances_db):.1f}. Diagnosed: {dict(alarms) or 'nothing'}"
        )


if __name__ == "__main__":
    main()
