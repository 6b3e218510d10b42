"""The cases in which the reference holds the local voice, or the echo comes twice or lingers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from echocfb.study.evaluation.field_cases import checks, faults
from echocfb.study.evaluation.field_cases.checks import removed, voice_loses
from echocfb.study.evaluation.field_cases.runner import Case

TURN_S = 4
SETTLED_S = 12
REVERBERATION_S = 0.4  # a voice outlasts its turn
RECORDER_GAIN, BLEED_GAIN = 0.5, 0.2


def taking_turns(first: str, turn_s: float = TURN_S, turns: int = 4) -> dict[str, Any]:
    """Keywords of `make_scene`. `first` is "far" or "near"."""
    spans = [(turn * turn_s, (turn + 1) * turn_s) for turn in range(turns)]
    second = "near" if first == "far" else "far"
    return {"seconds": turns * turn_s, f"{first}_talk": spans[::2], f"{second}_talk": spans[1::2]}


def podcast(lag_ms: float, *, room: bool, gain: float = BLEED_GAIN) -> tuple[dict[str, Any], faults.Fault]:
    """Two close microphones that each hear the other talker. Returns the scene's keywords and its fault."""
    dry = ("near",) if room else ("near", "echo")
    scene = {"delay_ms": lag_ms, "echo_dbfs": -26 + 20 * np.log10(gain), "dry": dry}
    return scene, faults.leaked(gain, lag_ms, through_room=room)


def _leak(name: str, scene: dict[str, Any], fault: faults.Fault, removed_db: float | None) -> Iterator[Case]:
    for first in ("far", "near"):
        turns = taking_turns(first)
        (far_start_s, far_end_s), near_turn = turns["far_talk"][1], turns["near_talk"][1]
        required = [voice_loses(3, *near_turn), checks.status_is("voice in reference", near_turn[0] + 1)]
        if removed_db is not None:
            required.append(removed(removed_db, far_start_s + REVERBERATION_S, far_end_s))
        yield Case(f"leak/{name}-{first}-first", scene | turns, required, fault)


def _streams() -> Iterator[Case]:
    for lag_ms in (2, 30, 300):
        leaked = faults.leaked(RECORDER_GAIN, lag_ms)
        yield from _leak(f"headphones-{lag_ms}ms", {"echo_dbfs": -np.inf}, leaked, None)
        yield from _leak(f"loudspeaker-{lag_ms}ms", {}, leaked, 25)
    for lag_ms in (1, 10):
        yield from _leak(f"podcast-{lag_ms}ms", *podcast(lag_ms, room=False), 20)
        yield from _leak(f"podcast-room-{lag_ms}ms", *podcast(lag_ms, room=True), 20)
    named = [voice_loses(0.5, 0), checks.status_is("same signal", 1)]
    yield Case("leak/same-signal", taking_turns("near", turns=2), named, faults.mic_as_reference)
    for later_ms, louder_db, stereo in (
        (160, 0, None),
        (660, -14, None),
        (360, 6, None),
        (460, 0, "independent"),
    ):
        name = f"two-loudspeakers/{40 + later_ms}ms{louder_db:+}db{'-stereo' if stereo else ''}"
        scene = {"seconds": 16, "delay_ms": 40, "second_loudspeaker": (later_ms, louder_db), "stereo": stereo}
        yield Case(name, scene, [removed(25, SETTLED_S)])
    for rt60_s in (1.0, 1.8):
        turns = [(start_s, start_s + 4) for start_s in (0, 6, 12)]
        hall = {"seconds": 18, "far_talk": turns, "hall_rt60_s": rt60_s}
        yield Case(f"hall/{rt60_s}s", hall, [removed(25, SETTLED_S)])


def crosstalk_cases() -> Iterator[Case]:
    for case in _streams():
        yield case
        yield replace(case, name=f"{case.name}-file", as_file=True)
