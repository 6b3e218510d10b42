"""Seeded acoustic scenes whose true echo and local voice are known.

scene = make_scene(seed=1, seconds=12, near_talk=[(8, 12)])
output = ...  # from scene.mic and scene.reference, aligned with the microphone
scene.erle_db(output, 4, 8), scene.voice_loss_db(output, 8, 12)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import soxr
from scipy import signal

from echocfb.study.evaluation import levels
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.rooms import simulated_hall
from echocfb.study.evaluation.talkers import Recording, speak

Turns = Sequence[tuple[float, float]]  # when someone talks: (start_s, end_s)
Stereo = Literal["independent", "panned", "anti-phase"]

ALWAYS: Turns = ((0.0, np.inf),)
NOISE_CORNER_HZ = 500.0  # room noise falls with frequency
PANNED_GAINS = (1.3, 0.55)  # a mean power of one


@dataclass(frozen=True, eq=False)
class Scene:
    """Float32 signals, with `mic = echo + near + noise`. A stereo reference is (frames, 2)."""

    sample_rate: int
    mic: np.ndarray
    reference: np.ndarray
    echo: np.ndarray
    near: np.ndarray
    noise: np.ndarray
    echo_path: np.ndarray  # from the first loudspeaker at the start, with its delay and gain
    rooms: Sequence[np.ndarray] = ()  # four responses of unit energy, for sounds that are added later

    def span(self, start_s: float = 0.0, end_s: float = np.inf) -> slice:
        """The frames between two times."""
        return _span(start_s, end_s, self.sample_rate, len(self.mic))

    def erle_db(self, output: np.ndarray, start_s: float = 0.0, end_s: float = np.inf) -> float:
        """Microphone energy over output energy: the echo removed, where only the far end talks."""
        span = self.span(start_s, end_s)
        return levels.ratio_db(self.mic[span], output[span])

    def voice_loss_db(self, output: np.ndarray, start_s: float = 0.0, end_s: float = np.inf) -> float:
        """How much of the local voice is missing from the output."""
        span = self.span(start_s, end_s)
        return levels.voice_loss_db(self.near[span], output[span], self.sample_rate)


def make_scene(
    seed: int = 0,
    *,
    sample_rate: int = 16000,
    seconds: float = 12.0,
    far_talk: Turns = ALWAYS,
    near_talk: Turns = (),
    reference_dbfs: float = -26.0,
    echo_dbfs: float = -26.0,
    near_dbfs: float = -26.0,
    noise_dbfs: float = -70.0,
    dither_dbfs: float = -np.inf,
    delay_ms: float = 60.0,
    delay_step: tuple[float, float] | None = None,
    drift_ppm: float = 0.0,
    room_change_s: float | None = None,
    loudspeaker_clip: float | None = None,
    stereo: Stereo | None = None,
    second_loudspeaker: tuple[float, float] | None = None,
    hall_rt60_s: float | None = None,
    dry: Sequence[Literal["echo", "near"]] = (),
    material: Material | None = None,
) -> Scene:
    """A far talker through a loudspeaker, a local talker and noise, in a meeting room.

    Levels are RMS over the talker's turns; `-np.inf` is silence. `dither_dbfs` is noise in the reference.
    `delay_ms` is when the direct sound arrives, and is negative if the reference comes after its echo.
    `delay_step` is (at_s, by_ms). A positive `drift_ppm` is a fast microphone clock: the delay grows.
    `loudspeaker_clip` is where the loudspeaker saturates, as a share of the reference's peak.
    `second_loudspeaker` is (later_ms, louder_db); it plays the second channel, if there is one.
    `hall_rt60_s` puts the loudspeakers in a hall. The sounds named in `dry` pass through no room.
    """
    material = material or Material()
    frames = round(seconds * sample_rate)
    # A generator for each part, so that changing one setting leaves the other parts as they were.
    voice_rng, room_rng, far_rng, near_rng, noise_rng = np.random.default_rng(seed).spawn(5)
    far_voices, near_voices = material.draw_voices(voice_rng)
    *rooms, near_room = material.draw_rooms(room_rng, 5, sample_rate)
    drawn_rooms = tuple(rooms)
    if hall_rt60_s is not None:
        rooms = [simulated_hall(room_rng, sample_rate, hall_rt60_s) for _ in rooms]
    if "echo" in dry:
        rooms = [np.ones(1) for _ in rooms]
    if "near" in dry:
        near_room = np.ones(1)
    if second_loudspeaker is not None:
        later_samples = round(second_loudspeaker[0] * sample_rate / 1000)
        rooms[1] = np.pad(rooms[1], (later_samples, len(rooms[0]))) * _gain(second_loudspeaker[1])
        if stereo is None:
            rooms[0] = rooms[1] + np.pad(rooms[0], (0, len(rooms[1]) - len(rooms[0])))

    far = _talk(far_rng, far_voices, far_talk, frames, sample_rate)[:, None]
    if stereo == "independent":
        far = np.column_stack([far, _talk(far_rng, near_voices, far_talk, frames, sample_rate)])
    elif stereo is not None:
        far = far * {"panned": PANNED_GAINS, "anti-phase": (1.0, -1.0)}[stereo]
    reference = far * _gain(reference_dbfs) + far_rng.standard_normal(far.shape) * _gain(dither_dbfs)

    played = far if reference_dbfs == -np.inf else reference / _gain(reference_dbfs)
    if loudspeaker_clip is not None:
        limit = loudspeaker_clip * np.abs(played).max()
        played = np.clip(played, -limit, limit)
    if drift_ppm:
        played = soxr.resample(played, sample_rate, sample_rate * (1 + drift_ppm * 1e-6), "VHQ")

    def delayed(sound: np.ndarray, by_ms: float, length: int = frames) -> np.ndarray:
        by_samples = round(by_ms * sample_rate / 1000)
        return np.pad(sound, (max(by_samples, 0), length))[max(-by_samples, 0) :][:length]

    sound, room_gain = _in_room(played, rooms[:2])
    echo = delayed(sound, delay_ms)
    path_gain = room_gain * _gain(echo_dbfs) / (_gain(reference_dbfs) or np.inf)
    path_taps = len(rooms[0]) + round(max(delay_ms, 0) * sample_rate / 1000)
    echo_path = delayed(rooms[0], delay_ms, path_taps) * path_gain
    changes_s = [at_s for at_s in (room_change_s, delay_step and delay_step[0]) if at_s is not None]
    for at_s in sorted(changes_s):
        moved = room_change_s is not None and at_s >= room_change_s
        step_ms = delay_step[1] if delay_step and at_s >= delay_step[0] else 0.0
        after = _span(at_s, np.inf, sample_rate, frames)
        echo[after] = delayed(_in_room(played, rooms[2:])[0] if moved else sound, delay_ms + step_ms)[after]
    echo *= _gain(echo_dbfs)

    near = _talk(near_rng, near_voices, near_talk, frames, sample_rate)
    near = _in_room(near[:, None], [near_room])[0][:frames] * _gain(near_dbfs)
    noise = _room_noise(noise_rng, frames, sample_rate) * _gain(noise_dbfs)
    parts = (echo + near + noise, reference if stereo else reference[:, 0], echo, near, noise, echo_path)
    mic, reference, echo, near, noise, echo_path = (np.ascontiguousarray(part, np.float32) for part in parts)
    return Scene(sample_rate, mic, reference, echo, near, noise, echo_path, rooms=drawn_rooms)


def _talk(
    rng: np.random.Generator, voices: list[Recording], turns: Turns, frames: int, sample_rate: int
) -> np.ndarray:
    speech = np.zeros(frames)
    for turn in turns:
        span = _span(*turn, sample_rate, frames)
        if span.stop > span.start:
            speech[span] = speak(rng, voices, span.stop - span.start, sample_rate)
    return speech


def _in_room(sources: np.ndarray, paths: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """The sum of each source through its path, made as loud as one source, and the gain that took."""
    if not sources.any():
        return np.zeros(len(sources)), 1.0
    sound = np.zeros(len(sources) + max(map(len, paths)))
    for source, path in zip(sources.T, paths, strict=False):
        arrival = signal.oaconvolve(source, path)
        sound[: len(arrival)] += arrival
    gain = np.sqrt(np.sum(sources**2) / sources.shape[1] / np.sum(sound**2))
    return sound * gain, gain


def _room_noise(rng: np.random.Generator, frames: int, sample_rate: int) -> np.ndarray:
    white = rng.standard_normal(frames)
    noise = 0.2 * white + signal.lfilter(*signal.butter(1, NOISE_CORNER_HZ, fs=sample_rate), white)
    return noise / np.sqrt(np.mean(noise**2))


def _span(start_s: float, end_s: float, sample_rate: int, frames: int) -> slice:
    return slice(*(round(min(time_s * sample_rate, frames)) for time_s in (start_s, end_s)))


def _gain(level_db: float) -> float:
    return 10 ** (level_db / 20)
