"""The cases of a long call: what came before, a loop, a delay for each reply, and a track turned down."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from echocfb.study.evaluation import histories
from echocfb.study.evaluation.field_cases import checks, faults
from echocfb.study.evaluation.field_cases.checks import removed, voice_loses
from echocfb.study.evaluation.field_cases.crosstalk import podcast, taking_turns
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.histories import RATE, Event, Setting
from echocfb.study.evaluation.scenes import ALWAYS, Scene, make_scene

SCENE_S = 11
LOOP_SETTLED_S = 3
REPLY_S = 3
TRACK_BLEED_GAIN = 10 ** (-13 / 20)


def _after(events: Sequence[Event], step_ms: float = 0.0) -> faults.Fault:
    """The events, then the scene's echo twice. Its local voice serves only the events."""

    def fault(scene: Scene) -> Scene:
        rng, other = np.random.default_rng(0), make_scene(seconds=SCENE_S, delay_ms=300, echo_dbfs=-16)
        stretch = np.array([scene.echo + scene.noise, scene.reference])
        setting = Setting(stretch, [np.array([other.mic, other.reference])], [(scene.near, RATE)])
        last = histories.delay_step(rng, setting, step_ms) if step_ms else stretch
        stretches = [*(event(rng, setting) for event in events), last, last]
        mic, reference = np.concatenate(stretches, axis=1, dtype=np.float32)
        return replace(scene, mic=mic, reference=reference, echo=mic, near=0 * mic, noise=0 * mic)

    return fault


def _histories() -> Iterator[Case]:
    scene = {"seconds": SCENE_S, "near_talk": ALWAYS}
    switched_off = [histories.same_device, histories.loudspeaker_off]
    for name, fault in {
        "device-change": _after([histories.same_device, histories.device_change]),
        "loudspeaker-off": _after(switched_off),
        "loudspeaker-off-and-step": _after(switched_off, step_ms=100),
        "crosstalk": _after([partial(histories.crosstalk, gain=0.5, lag_ms=10)]),
        "mute": _after([histories.double_talk, histories.mute]),
    }.items():
        yield Case(f"history/{name}", scene, [checks.removed_at_the_end(histories.ENOUGH_DB, SCENE_S)], fault)


def _replies() -> Iterator[Case]:
    delays_ms = (60, 160, 85, 140, 75, 110)
    starts_s = [turn * (REPLY_S + 2) for turn in range(len(delays_ms))]
    turns = [(start_s, start_s + REPLY_S) for start_s in starts_s]
    scene = {"seconds": turns[-1][1] + 1, "far_talk": turns, "delay_ms": 0}
    each = checks.removed_at_each_start(25, starts_s[1:], REPLY_S)
    yield Case("replies/60-160ms", scene, [each], faults.delayed_turns(starts_s, delays_ms))


def _quiet_tracks() -> Iterator[Case]:
    """The reference has two channels: the other two tracks."""
    for down_db, room, first in (
        (11, False, "near"),
        (22, False, "far"),
        (11, True, "far"),
        (22, True, "near"),
    ):
        scene, bleed = podcast(4, room=room, gain=TRACK_BLEED_GAIN)
        turns = taking_turns(first)
        required = [voice_loses(3, 0), removed(20, turns["far_talk"][1][0] + 0.4, turns["far_talk"][1][1])]
        name = f"quiet-track/{down_db}db{'-room' if room else ''}"
        yield Case(
            name, scene | turns | {"stereo": "independent"}, required, faults.turned_down(bleed, down_db)
        )


def _loops() -> Iterator[Case]:
    required = [checks.no_howl(6, LOOP_SETTLED_S), voice_loses(6, LOOP_SETTLED_S)]
    talkers = {
        "alone": {"seconds": 12, "far_talk": (), "near_talk": ALWAYS},
        "far-first": taking_turns("far"),
        "near-first": taking_turns("near"),
    }
    for return_ms, delay_ms, gain in ((30, 20, 0.7), (80, 5, 1.0), (200, 60, 1.0)):
        for who, turns in talkers.items():
            scene = turns | {"delay_ms": delay_ms, "echo_dbfs": -26 + 20 * np.log10(gain)}
            yield Case(f"closed-loop/{return_ms}ms-{who}", scene, required, return_ms=return_ms)


def long_call_cases() -> Iterator[Case]:
    for case in (*_histories(), *_replies(), *_quiet_tracks()):
        yield case
        yield replace(case, name=f"{case.name}-file", as_file=True)
    yield from _loops()
