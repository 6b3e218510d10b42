"""The cases in which the tracks are alike and there is no echo, and the echoes that are most like those."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from echocfb.study.evaluation.field_cases import checks, faults
from echocfb.study.evaluation.field_cases.checks import removed, voice_loses
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.rooms import simulated_hall
from echocfb.study.evaluation.scenes import ALWAYS, Scene
from echocfb.study.evaluation.wirings import REVERBERATION_S, Medium, Route, Wiring, coded

LOUDSPEAKER = Route("room", 60, 0)
RETURN_DB, RECORDER_DB = -10.5, -8.0  # 0.3 and 0.4 times
MESSAGE = (6, 14)
OFFICE_RT60_S = 0.5
CLICK_S, CLICK_DECAY_S = 0.03, 0.008


def _wired(name: str, wiring: Wiring, first_kept: int = 0) -> Case:
    required = [checks.worst_word_loses(3, wiring.turns_of("near")[first_kept:], "turns")]
    if wiring.echo:
        start_s, end_s = wiring.turns_of("far")[-1]
        late_s = wiring.leak.lag_ms / 1000 if wiring.leak else 0.0
        required.append(removed(25, start_s + late_s + REVERBERATION_S, end_s))
    return Case(name, wiring.scene_settings, required, wiring.connect)


def _returns() -> Iterator[Case]:
    medium: Medium
    for lag_ms, medium, echo in (
        (250, "wire", None),
        (700, "codec", LOUDSPEAKER),
        (1200, "wire", LOUDSPEAKER),
    ):
        wiring = Wiring(leak=Route(medium, lag_ms, RETURN_DB), echo=echo, plays_leak=True, turn_s=5)
        yield _wired(f"returned-voice/{lag_ms}ms-{medium}-{'loudspeaker' if echo else 'headphones'}", wiring)
    for lag_ms, plays_leak in ((20, False), (90, True)):
        wiring = Wiring(
            leak=Route("wire", lag_ms, RECORDER_DB), echo=LOUDSPEAKER, plays_leak=plays_leak, turn_s=4
        )
        yield _wired(f"returned-voice/{lag_ms}ms-recorder", wiring)


def _played_back(later_s: float, is_heard: bool) -> faults.Fault:
    def fault(scene: Scene) -> Scene:
        message = np.roll(coded(scene.near, scene.sample_rate), round(later_s * scene.sample_rate))
        echo = signal.oaconvolve(message, scene.echo_path)[: len(message)] * is_heard
        return replace(
            scene, mic=scene.mic + echo, reference=scene.reference + message, echo=scene.echo + echo
        )

    return fault


def _voicemails() -> Iterator[Case]:
    for later_s, is_heard in ((12, False), (12, True), (40, False)):
        start_s, end_s = (time_s + later_s for time_s in MESSAGE)
        far_talk = [(0, 5), (start_s - 3.5, start_s - 0.5), (end_s + 0.5, end_s + 4)]
        scene = {"seconds": end_s + 4, "near_talk": [MESSAGE], "far_talk": far_talk}
        required = [voice_loses(3, *MESSAGE), *[removed(25, start_s)] * is_heard]
        name = f"voicemail/{later_s}s-{'loudspeaker' if is_heard else 'headphones'}"
        scene["echo_dbfs"] = -26 if is_heard else -np.inf
        yield Case(name, scene, required, _played_back(later_s, is_heard))


def _heard(sound: np.ndarray, response: np.ndarray, later_samples: int = 0) -> np.ndarray:
    return np.roll(signal.oaconvolve(sound, response)[: len(sound)], later_samples)


def _distant(scene: Scene) -> Scene:
    """Each talker is more reverberant in their own microphone than in the other."""
    own = simulated_hall(np.random.default_rng(0), scene.sample_rate, OFFICE_RT60_S)
    later = round(0.003 * scene.sample_rate)
    near, far = (_heard(voice, own) for voice in (scene.near, scene.reference))
    leak, echo = (0.3 * _heard(voice, scene.rooms[0], later) for voice in (scene.near, scene.reference))
    return replace(scene, mic=near + echo + scene.noise, reference=far + leak, near=near, echo=echo)


def _array(later_samples: int) -> faults.Fault:
    def fault(scene: Scene) -> Scene:
        near, other = (_heard(scene.near, room) for room in scene.rooms[:2])
        reference = np.roll(0.8 * near + 0.3 * other, later_samples) + scene.noise[::-1]
        return replace(scene, mic=near + scene.noise, reference=reference, near=near)

    return fault


def _mono_as_two_channels(scene: Scene) -> Scene:
    parts = {name: getattr(scene, name)[::2] for name in ("mic", "echo", "near", "noise")}
    return replace(scene, reference=scene.mic[1::2], **parts)


def _neighbours() -> Iterator[Case]:
    required = [voice_loses(6, 0, 3), voice_loses(3, 3), checks.status_is("same signal", 1)]
    scene = {"seconds": 8, "far_talk": (), "near_talk": ALWAYS}
    for later_samples in (-2, 1):
        name = f"neighbour/array{later_samples:+}"
        yield Case(name, scene | {"dry": ("near",)}, required, _array(later_samples))
    yield Case("neighbour/mono-as-two", scene | {"seconds": 16}, required, _mono_as_two_channels)


def _metronome(pitch_hz: float, per_minute: float) -> faults.Fault:
    def clicks(time_s: np.ndarray) -> np.ndarray:
        age_s = time_s % (60 / per_minute)
        return 0.4 * np.sin(2 * np.pi * pitch_hz * age_s) * np.exp(-age_s / CLICK_DECAY_S) * (age_s < CLICK_S)

    return faults.played(clicks, 0, np.inf)


def _echoes() -> Iterator[Case]:
    yield _wired("digital-mix/full-far-first", Wiring(echo=Route("wire", 0, 0), first="far", turn_s=4))
    yield _wired("digital-mix/half-near-first", Wiring(echo=Route("wire", 0, -6), turn_s=4))
    for pitch_hz, per_minute, delay_ms in (
        (700, 80, 200),
        (1000, 120, 50),
        (1200, 100, 125),
        (1500, 150, 100),
    ):
        scene = {"seconds": 12, "far_talk": [(11.9, 12)], "delay_ms": delay_ms}
        name = f"metronome/{per_minute}-a-minute"
        yield Case(name, scene, [removed(20, 8, 11.9)], _metronome(pitch_hz, per_minute))


def not_echo_cases() -> Iterator[Case]:
    for case in (*_returns(), *_voicemails(), *_neighbours(), *_echoes()):
        yield case
        yield replace(case, name=f"{case.name}-file", as_file=True)
    for first in ("near", "far"):
        wiring = Wiring(first=first)
        yield replace(_wired(f"distant-mics/{first}-first", wiring, first_kept=1), fault=_distant)
        yield replace(_wired(f"distant-mics/{first}-first-file", wiring), fault=_distant, as_file=True)
