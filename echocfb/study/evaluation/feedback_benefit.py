"""Checks that the default canceller gains from its coefficient feedback.

A pair without feedback meets every other acoustic requirement. What it lacks shows after a change of
room, once the fast filter has done its part and the slow one is left to learn the same again.
"""

from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.study.evaluation.scenes import Scene, make_scene
from echocfb.study.evaluation.verdicts import Verdict

SCENARIO = "feedback"
TITLE = "What feedback gains over the independent pair after a change of room"
SCENES = 4
CHANGE_S, FROM_S, TO_S = 8, 4, 8  # The last two count from the change.
LEAST_GAIN_DB = 1.0


def measure_benefit(seed: int) -> Verdict:
    scenes = (
        make_scene(seed * SCENES + number, seconds=CHANGE_S + TO_S, room_change_s=CHANGE_S)
        for number in range(SCENES)
    )
    gain_db = np.mean([_erle_db(scene) - _erle_db(scene, topology="independent") for scene in scenes])
    check = f"linear ERLE over the independent pair's, {FROM_S}-{TO_S} s after a change of room"
    return Verdict(SCENARIO, check, float(gain_db), LEAST_GAIN_DB, 0.0, "requirement", "at least")


def _erle_db(scene: Scene, **options: Any) -> float:
    canceller = EchoCanceller(scene.sample_rate, suppress=False, **options)
    latency = canceller.latency_samples
    output = canceller.process(scene.mic, scene.reference)[latency:]
    return scene.erle_db(output, CHANGE_S + FROM_S, len(output) / scene.sample_rate)
