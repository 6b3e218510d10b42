"""The field cases. Unless one says otherwise: default settings and `make_scene`'s defaults.

Those are 16 kHz, speech and echo at -26 dBFS, a meeting room, 60 ms of delay and noise at -70 dBFS.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from echocfb.study.evaluation.field_cases import checks, faults
from echocfb.study.evaluation.field_cases.checks import FINITE, NO_DIVERGENCE, removed, voice_loses
from echocfb.study.evaluation.field_cases.crosstalk import crosstalk_cases
from echocfb.study.evaluation.field_cases.local_sounds import local_sound_cases
from echocfb.study.evaluation.field_cases.long_calls import long_call_cases
from echocfb.study.evaluation.field_cases.not_echo import not_echo_cases
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.field_cases.transparency import transparency_cases
from echocfb.study.evaluation.scenes import ALWAYS

SETTLED_S = 8
SILENT = -np.inf
RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000)


def _settled(name: str, limit_db: float, fault: faults.Fault | None = None, **scene: Any) -> Case:
    return Case(name, {"seconds": 14, **scene}, [removed(limit_db, SETTLED_S)], fault)


def _delays() -> Iterator[Case]:
    yield _settled("delay/1-sample", 30, delay_ms=1 / 16)
    for delay_ms in (0, 40, 330, 600, 950, 1250):
        yield _settled(f"delay/{delay_ms}ms", 30, delay_ms=delay_ms)
    for late_ms in (2, 5):
        yield _settled(f"late-reference/{late_ms}ms", 30, delay_ms=-late_ms)
    for late_ms in (40, 120, 300):
        named = checks.status_is("reference late", SETTLED_S)
        yield Case(f"late-reference/{late_ms}ms", {"delay_ms": -late_ms}, [named])
    for step_ms in (20, -20, 70, -70, 200, -200):
        # A step down starts higher, so that the echo still follows its reference.
        scene = {"seconds": 15, "delay_ms": 60 - min(step_ms, 0), "delay_step": (10, step_ms)}
        moved = checks.filter_survives_step(6, 12, 15)
        yield Case(f"delay-step/{step_ms:+}ms", scene, [removed(25, 12), moved])


def _drifts() -> Iterator[Case]:
    seconds = 600
    for drift_ppm in (20, -20, 300, -300, 1000, -1000):
        delay_ms = 60 - min(drift_ppm, 0) * seconds / 1000  # as above
        cancels = [
            removed(30, SETTLED_S),
            removed(20, SETTLED_S, linear=True),
            checks.drift_reported(drift_ppm, 10),
        ]
        scene = {"seconds": seconds, "delay_ms": delay_ms, "drift_ppm": drift_ppm}
        yield Case(f"drift/{drift_ppm:+}ppm", scene, cancels if abs(drift_ppm) <= 300 else [NO_DIVERGENCE])


def _conversations() -> Iterator[Case]:
    yield Case("cold-start", {"seconds": 4}, [removed(20, 0, 2)])
    yield Case(
        "double-talk-from-start",
        {"seconds": 14, "near_talk": ALWAYS},
        [checks.converges_in_double_talk(10, SETTLED_S), voice_loses(6, 0)],
    )
    turns = [(0, 6), (7, 10), (14, 17), (37, 40)]
    yield Case(
        "resume-after-pauses",
        {"seconds": 40, "far_talk": turns, "dither_dbfs": -90},
        [checks.removed_at_each_start(25, [start for start, _ in turns[1:]], 0.6), NO_DIVERGENCE],
    )
    yield Case(
        "barge-in",
        {"seconds": 19, "near_talk": [(10, 14)], "near_dbfs": -32},
        [voice_loses(3, 10, 14), checks.linear_erle_holds(3, before=(6, 10), after=(14.5, 18.5))],
    )
    yield Case(
        "headphones", {"near_talk": ALWAYS, "reference_dbfs": -18, "echo_dbfs": SILENT}, [voice_loses(1, 4)]
    )
    yield Case(
        "steady-background",
        {"seconds": 22, "far_talk": [(0, 7), (9, 12), (14, 16), (18, 22)], "noise_dbfs": -55},
        [checks.background_steady(6, 5)],
    )
    # These two tempt a canceller to add an echo of its own, which every case is checked for.
    yield Case("never-louder/room-change", {"room_change_s": 8}, [])
    yield Case("never-louder/loudspeaker-muted", {}, [], faults.loudspeaker_muted(8))


def _devices() -> Iterator[Case]:
    for rate in RATES:
        yield _settled(f"rate/{rate}", 30, sample_rate=rate)
    for rate in RATES:
        scene = {"sample_rate": rate, "seconds": 5, "far_talk": (), "near_talk": [(1, 4)]}
        yield Case(f"silent-reference/{rate}", scene, [checks.spectrum_unchanged(0.5), voice_loses(0.5, 0)])
    yield _settled("nonlinear/clipping-loudspeaker", 25, loudspeaker_clip=0.3)
    yield _settled("nonlinear/clipping-mic", 25, faults.clipped_mic, echo_dbfs=-8)
    yield _settled("nonlinear/gain-control", 25, faults.gain_control)
    yield _settled("level/quiet-mic", 25, echo_dbfs=-56, noise_dbfs=-100)
    yield _settled("level/quiet-reference", 25, reference_dbfs=-56)
    yield _settled("level/loud-echo", 25, reference_dbfs=-42, echo_dbfs=-22)
    for content in ("independent", "panned", "anti-phase"):
        yield Case(
            f"stereo/{content}", {"seconds": 14, "stereo": content}, [removed(20, SETTLED_S, linear=True)]
        )


def _bad_input() -> Iterator[Case]:
    """Each fault ends at 10 s, or for an offset begins then. The voice shows that recovery is not muting."""
    talking = {"seconds": 16, "far_talk": [(0, 13)], "near_talk": [(14, 16)]}
    pausing = {**talking, "far_talk": [(0, 8), (10, 13)]}
    recovers = [FINITE, removed(25, 11, 13), voice_loses(3, 14)]
    for stream in ("mic", "reference"):
        for name, fault in {
            "nan": faults.overwritten((stream,), np.nan, 9.9, 10),
            "infinity": faults.overwritten((stream,), np.inf, 9.9, 10),
            "offset": faults.offset(stream, 0.2, 10),
            "silence": faults.overwritten((stream,), 0, 8, 10),
        }.items():
            yield Case(f"bad-input/{name}-in-{stream}", talking, recovers, fault)
    yield Case("bad-input/silence", pausing, recovers, faults.overwritten(("mic", "reference"), 0, 8, 10))
    yield Case("bad-input/tone", pausing, recovers, faults.played(faults.tone, 8, 10))
    yield Case("bad-input/full-scale", pausing, recovers, faults.played(faults.full_scale_square, 8, 10))


def _faint_voices() -> Iterator[Case]:
    """The suppressor knows little of the echo yet, or the voice is far under it."""
    scene: dict[str, Any]
    for rate in (16000, 8000):
        scene = {"sample_rate": rate, "seconds": 6, "far_talk": (), "near_talk": [(0.6, 3)], "near_dbfs": -46}
        tone = faults.first_sound(faults.ringback, 6, overdrive=1.5)
        yield Case(f"first-sound/tone-{rate}", scene, [voice_loses(3, 0.6, 3)], tone)
    # Without its onset, a tone gives no delay.
    honest, steady_tone = [checks.removal_is_admitted(0, 5)], faults.joined_late(tone, 1)
    yield Case("first-sound/tone-status", {"seconds": 6, "far_talk": ()}, honest, steady_tone)
    scene = {"seconds": 3, "far_talk": (), "near_talk": [(0.2, 1.7)]}
    yield Case("first-sound/chime", scene, [voice_loses(3, 0.2, 1.7)], faults.first_sound(faults.chime, 1))
    words = [(start_s, start_s + 0.35) for start_s in (6, 8, 10, 12, 14)]
    scene = {"seconds": 15, "near_talk": words, "near_dbfs": -46}
    yield Case("short-words", scene, [checks.worst_word_loses(7, words)])


_GROUPS = (
    _delays,
    _drifts,
    _conversations,
    _devices,
    _bad_input,
    _faint_voices,
    local_sound_cases,
    crosstalk_cases,
    long_call_cases,
    not_echo_cases,
    transparency_cases,
)
CASES = {case.name: case for group in _GROUPS for case in group()}

# One of each common kind, quick enough for `echocfb eval`.
MAIN_CASES = (
    "delay/40ms",
    "delay/950ms",
    "delay-step/+70ms",
    "cold-start",
    "double-talk-from-start",
    "resume-after-pauses",
    "barge-in",
    "headphones",
    "silent-reference/16000",
    "nonlinear/clipping-loudspeaker",
    "level/quiet-mic",
    "rate/48000",
    "stereo/independent",
    "bad-input/nan-in-mic",
    "history/device-change",
    "history/loudspeaker-off-and-step",
    "history/crosstalk",
    "history/mute",
    "closed-loop/80ms-alone",
    "replies/60-160ms",
    "quiet-track/22db-room",
)
