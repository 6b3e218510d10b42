"""What may have happened in a call before a scene. None of it should matter for long.

history = draw_history(rng, Setting(scene, other_devices, voices), ["crosstalk", "mute"])
removed_after_db(history, scene) >= required_db(removed_after_db([], scene))
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.arrays import array_source
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.talkers import Recording, speak

RATE = 16000
EVENT_S, LONG_SILENCE_S = 5, 30
SPEECH_RMS, NOISE_RMS = 0.05, 3e-4  # -26 and -70 dBFS
# After any history, a scene loses at most this much against a cold start, or has this much removed.
ALLOWED_LOSS_DB, ENOUGH_DB = 6.0, 24.0

Stretch = np.ndarray  # (2, frames): the microphone, then the reference


@dataclass(frozen=True, eq=False)
class Setting:
    scene: Stretch  # Only the far end talks.
    other_devices: Sequence[Stretch]
    voices: Sequence[Recording]


Event = Callable[[np.random.Generator, Setting], Stretch]


def _noise(rng: np.random.Generator, frames: int) -> np.ndarray:
    return NOISE_RMS * rng.standard_normal(frames)


def _voice(rng: np.random.Generator, setting: Setting, frames: int = EVENT_S * RATE) -> np.ndarray:
    return SPEECH_RMS * speak(rng, setting.voices, frames, RATE)


def _later(samples: np.ndarray, by_ms: float) -> np.ndarray:
    return np.pad(samples, (round(by_ms * RATE / 1000), 0))[: len(samples)]


def same_device(rng: np.random.Generator, setting: Setting) -> Stretch:
    return setting.scene


def device_change(rng: np.random.Generator, setting: Setting) -> Stretch:
    return setting.other_devices[int(rng.integers(len(setting.other_devices)))]


def mute(rng: np.random.Generator, setting: Setting) -> Stretch:
    return np.array([np.zeros(EVENT_S * RATE), _voice(rng, setting)])


def loudspeaker_off(rng: np.random.Generator, setting: Setting) -> Stretch:
    playback = setting.scene[1, -EVENT_S * RATE :]
    return np.array([_noise(rng, len(playback)), playback])


def headphones(rng: np.random.Generator, setting: Setting) -> Stretch:
    """Both talk."""
    return np.array([_voice(rng, setting) + _noise(rng, EVENT_S * RATE), _voice(rng, setting)])


def crosstalk(
    rng: np.random.Generator, setting: Setting, gain: float | None = None, lag_ms: float | None = None
) -> Stretch:
    """On headphones: a turn of the local voice, which the reference also holds, then one of the far voice."""
    gain, lag_ms = gain or rng.uniform(0.2, 1), lag_ms or np.exp(rng.uniform(0, np.log(300)))
    local, far = np.pad(_voice(rng, setting), (0, EVENT_S * RATE)), _voice(rng, setting)
    reference = gain * _later(local, lag_ms) + np.pad(far, (EVENT_S * RATE, 0))
    return np.array([local + _noise(rng, len(local)), reference])


def delay_step(rng: np.random.Generator, setting: Setting, by_ms: float | None = None) -> Stretch:
    return np.array([_later(setting.scene[0], by_ms or rng.uniform(5, 200)), setting.scene[1]])


def volume_step(rng: np.random.Generator, setting: Setting) -> Stretch:
    return np.clip(setting.scene * [[10 ** rng.uniform(-1.5, 0.5)], [1]], -1, 1)


def double_talk(rng: np.random.Generator, setting: Setting) -> Stretch:
    mic, reference = device_change(rng, setting)
    return np.array([mic + _voice(rng, setting, len(mic)), reference])


def long_silence(rng: np.random.Generator, setting: Setting) -> Stretch:
    return np.array([_noise(rng, LONG_SILENCE_S * RATE), np.zeros(LONG_SILENCE_S * RATE)])


EVENTS: dict[str, Event] = {
    event.__name__: event
    for event in (
        same_device,
        device_change,
        mute,
        loudspeaker_off,
        headphones,
        crosstalk,
        delay_step,
        volume_step,
        double_talk,
        long_silence,
    )
}


def draw_history(rng: np.random.Generator, setting: Setting, names: Sequence[str]) -> list[Stretch]:
    return [EVENTS[name](rng, setting) for name in names]


def cancel_stretches(stretches: Sequence[Stretch], as_file: bool = False) -> np.ndarray:
    """The output for all of them in a row, aligned with the microphone."""
    mic, reference = np.concatenate(stretches, axis=1, dtype=np.float32)
    if as_file:
        sources = array_source(mic[:, None], "mic", RATE), array_source(reference[:, None], "reference", RATE)
        return np.concatenate(list(AlignedCancellation(*sources, {}).blocks()))[:, 0]
    canceller = EchoCanceller(RATE)
    latency = canceller.latency_samples
    # Mirrored, since a sudden silence would be a change of the echo path.
    return canceller.process(*(np.pad(side, (0, latency), "symmetric") for side in (mic, reference)))[
        latency:
    ]


def removed_after_db(history: Sequence[Stretch], scene: Stretch, as_file: bool = False) -> float:
    """The history is followed by the scene twice, and the second is measured."""
    output = cancel_stretches([*history, scene, scene], as_file)
    return ratio_db(scene[0], output[-scene.shape[1] :])


def required_db(cold_db: float) -> float:
    return min(cold_db - ALLOWED_LOSS_DB, ENOUGH_DB)
