"""What the combination and its feedback are worth: the same filters alone and under each topology."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from echocfb.combination.kalman.pair import DEFAULT_PROCESS_NOISES
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.scenes import make_scene
from tools.common.peers import System, echocfb_with
from tools.quality.scoring import Clip, run_clip

ROOM_CHANGE_S = 12.0  # late enough for the slow filter to have settled
ROOM_CHANGE_SCENES = 8


def ablated_systems(**options: Any) -> dict[str, System]:
    """Each differs from the default's linear output in one setting."""
    linear = partial(echocfb_with, suppress=False, **options)
    return {
        "fast alone": linear(steps=(max(DEFAULT_PROCESS_NOISES),)),
        "slow alone": linear(steps=(min(DEFAULT_PROCESS_NOISES),)),
        "independent": linear(topology="independent"),
        "handover": linear(topology="handover"),
        "feedback": linear(topology="feedback"),
    }


def erle_after_room_change_db(
    systems: Mapping[str, System], material: Material, scenes: int = ROOM_CHANGE_SCENES
) -> dict[str, float]:
    """Each system's mean ERLE from 2 to 6 s after the echo path is swapped for another."""
    erles_db: dict[str, list[float]] = {name: [] for name in systems}
    for seed in range(scenes):
        scene = make_scene(seed, seconds=ROOM_CHANGE_S + 6, room_change_s=ROOM_CHANGE_S, material=material)
        clip = Clip("room change", "far", scene.sample_rate, 0.0, scene.mic, scene.reference, None)
        for name, system in systems.items():
            erles_db[name].append(scene.erle_db(run_clip(system, clip)[0], ROOM_CHANGE_S + 2))
    return {name: float(np.mean(values)) for name, values in erles_db.items()}
