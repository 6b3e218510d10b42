"""What devices and programs do to a scene before the canceller gets it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import signal

from echocfb.evaluation.scenes import Scene

Fault = Callable[[Scene], Scene]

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
