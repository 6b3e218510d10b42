"""What devices and programs do to a scene before the canceller gets it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from echocfb.study.evaluation.scenes import Scene

Fault = Callable[[Scene], Scene]

SPEECH_RMS = 0.05  # -26 dBFS
GAIN_STEP_S = 0.01
GAIN_ATTACK_S, GAIN_RELEASE_S = 0.05, 1.0
GAIN_TARGET_RMS = 0.1
GAIN_RANGE = (0.25, 4.0)  # 12 dB either way


def overwritten(names: tuple[str, ...], value: float, start_s: float, end_s: float) -> Fault:
    """The named streams ("mic", "reference") hold one value for a while. The room hears none of it."""

    def fault(scene: Scene) -> Scene:
        for name in names:
            getattr(scene, name)[scene.span(start_s, end_s)] = value
        return scene

    return fault


def offset(name: str, value: float, start_s: float) -> Fault:
    def fault(scene: Scene) -> Scene:
        getattr(scene, name)[scene.span(start_s)] += value
        return scene

    return fault


def played(waveform: Callable[[np.ndarray], np.ndarray], start_s: float, end_s: float) -> Fault:
    """The loudspeaker plays a function of time in seconds, in a pause of the far talker."""

    def fault(scene: Scene) -> Scene:
        span = scene.span(start_s, end_s)
        sound = np.zeros_like(scene.reference)
        sound[span] = waveform(np.arange(span.stop - span.start) / scene.sample_rate)
        echo = signal.oaconvolve(sound, scene.echo_path)[: len(sound)]
        scene = replace(
            scene, mic=scene.mic + echo, reference=scene.reference + sound, echo=scene.echo + echo
        )
        return clipped_mic(scene)

    return fault


def first_sound(
    waveform: Callable[[np.ndarray], np.ndarray], seconds: float, *, overdrive: float = 0.0
) -> Fault:
    """A scene with no far talker opens with this sound, and its echo is as loud as speech.

    `overdrive` is how far into a tanh curve its peaks drive the loudspeaker.
    """

    def fault(scene: Scene) -> Scene:
        span = scene.span(0, seconds)
        sound = np.zeros_like(scene.reference)
        sound[span] = waveform(np.arange(span.stop) / scene.sample_rate)
        radiated = np.tanh(overdrive * sound / np.abs(sound).max()) if overdrive else sound
        echo = signal.oaconvolve(radiated, scene.echo_path)[: len(sound)]
        echo *= SPEECH_RMS / np.sqrt(np.mean(echo[span] ** 2))
        return replace(scene, mic=scene.mic + echo, reference=sound, echo=echo)

    return fault


def joined_late(fault: Fault, by_s: float) -> Fault:
    """The stream begins this long into the scene that the other fault makes, and so ends sooner."""

    def late_fault(scene: Scene) -> Scene:
        scene, kept = fault(scene), scene.span(by_s)
        names = ("mic", "reference", "echo", "near", "noise")
        return replace(scene, **{name: getattr(scene, name)[kept] for name in names})

    return late_fault


def leaked(gain: float, lag_ms: float, *, through_room: bool = False, played: bool = False) -> Fault:
    """The reference also holds the local voice. Only if it is `played` does the microphone hear it again."""

    def fault(scene: Scene) -> Scene:
        frames, leak = len(scene.near), gain * scene.near
        if through_room:
            room = np.trim_zeros(scene.echo_path, "f")
            leak = signal.oaconvolve(leak, room)
            leak *= gain * np.linalg.norm(scene.near) / np.linalg.norm(leak)
        leak = np.pad(leak, (round(lag_ms * scene.sample_rate / 1000), 0))[:frames]
        echo = signal.oaconvolve(leak, scene.echo_path)[:frames] * played
        reference = (scene.reference.T + leak).T
        return replace(scene, mic=scene.mic + echo, reference=reference, echo=scene.echo + echo)

    return fault


def turned_down(fault: Fault, by_db: float) -> Fault:
    """After the other fault, the microphone's track is made quieter."""

    def quiet_fault(scene: Scene) -> Scene:
        scene, gain = fault(scene), 10 ** (-by_db / 20)
        return replace(
            scene, **{name: gain * getattr(scene, name) for name in ("mic", "echo", "near", "noise")}
        )

    return quiet_fault


def delayed_turns(starts_s: Sequence[float], delays_ms: Sequence[float]) -> Fault:
    """The echo of each turn comes this much later."""

    def fault(scene: Scene) -> Scene:
        echo = np.zeros_like(scene.echo)
        for start_s, end_s, delay_ms in zip(starts_s, [*starts_s[1:], np.inf], delays_ms, strict=True):
            later = echo[scene.span(start_s + delay_ms / 1000)]
            turn = scene.echo[scene.span(start_s, end_s)][: len(later)]
            later[: len(turn)] += turn
        return replace(scene, mic=echo + scene.near + scene.noise, echo=echo)

    return fault


def mic_as_reference(scene: Scene) -> Scene:
    return replace(scene, reference=scene.mic.copy())


def ringback(time_s: np.ndarray) -> np.ndarray:
    return 0.25 * np.sin(2 * np.pi * 500 * time_s)


def chime(time_s: np.ndarray) -> np.ndarray:
    """Three struck notes of a chord, each with an overtone."""
    sound = np.zeros_like(time_s)
    for start_s, pitch_hz in ((0.0, 523.0), (0.15, 659.0), (0.3, 784.0)):
        age_s = np.maximum(time_s - start_s, 0)
        phase = 2 * np.pi * pitch_hz * age_s
        sound += (np.sin(phase) + 0.3 * np.sin(2 * phase)) * np.exp(-age_s / 0.3)
    return 0.15 * sound


def tone(time_s: np.ndarray) -> np.ndarray:
    return 0.25 * np.sin(2 * np.pi * 1000 * time_s)


def full_scale_square(time_s: np.ndarray) -> np.ndarray:
    return signal.square(2 * np.pi * 440 * time_s)


def loudspeaker_muted(start_s: float) -> Fault:
    def fault(scene: Scene) -> Scene:
        scene.echo[scene.span(start_s)] = 0
        return replace(scene, mic=scene.echo + scene.near + scene.noise)

    return fault


def clipped_mic(scene: Scene) -> Scene:
    return replace(scene, mic=np.clip(scene.mic, -1, 1))


def gain_control(scene: Scene) -> Scene:
    """An automatic gain control on the microphone: quick to turn down, slow to turn up."""
    step = round(GAIN_STEP_S * scene.sample_rate)
    starts = np.arange(0, len(scene.mic), step)
    level, gains = GAIN_TARGET_RMS, []
    for rms in np.sqrt(np.add.reduceat(scene.mic**2, starts) / step):
        gains.append(GAIN_TARGET_RMS / level)
        level += (rms - level) * GAIN_STEP_S / (GAIN_ATTACK_S if rms > level else GAIN_RELEASE_S)
    gain = np.interp(np.arange(len(scene.mic)), starts, np.clip(gains, *GAIN_RANGE))
    return clipped_mic(replace(scene, mic=(scene.mic * gain).astype(np.float32)))
