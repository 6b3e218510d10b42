"""The field case of a device that has run WebRTC's AEC3 on its microphone already."""

from dataclasses import replace

from echocfb.study.evaluation.field_cases.checks import Check
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.field_cases.trial import Trial
from echocfb.study.evaluation.scenes import Scene
from tools.common.peers import Aec3
from tools.quality.scoring import Clip, run_clip

TALK_S = (9, 14)


def _cancelled_by_aec3(scene: Scene) -> Scene:
    clip = Clip("scene", "double", scene.sample_rate, 0.0, scene.mic, scene.reference, None)
    return replace(scene, mic=run_clip(Aec3, clip)[0])


def _further_loss_db(trial: Trial) -> float:
    scene = trial.scene
    return scene.voice_loss_db(trial.output, *TALK_S) - scene.voice_loss_db(scene.mic, *TALK_S)


BEHIND_AEC3 = Case(
    "behind-aec3",
    {"seconds": TALK_S[1], "near_talk": [TALK_S]},
    [Check("voice lost beyond what AEC3 took", _further_loss_db, "at most", 4)],
    _cancelled_by_aec3,
)
