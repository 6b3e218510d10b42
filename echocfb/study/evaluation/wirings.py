"""Calls in which each voice reaches each track by nothing, a wire, a codec or a room.

as_stream, as_file = run_wiring(draw_wiring(np.random.default_rng(1)), seed=1)
"""

import io
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import soundfile
from scipy import signal

from echocfb.canceller import EchoCanceller
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.arrays import array_source
from echocfb.limits import MAX_DELAY_MS
from echocfb.study.evaluation.material import Material
from echocfb.study.evaluation.scenes import Scene, make_scene

Medium = Literal["wire", "codec", "room"]
Option = TypeVar("Option")

MEDIA: tuple[Medium, ...] = ("wire", "codec", "room")
VOICE_FROM_HZ = 150.0
OPUS_COMPRESSION = 0.94  # libsndfile's scale: about 20 kbit/s
LONGEST_LAG_MS, FURTHEST_START_S = 1200.0, 20.0
ACROSS_ROOM_MS = 1.0  # at the least: a third of a metre
REVERBERATION_S = 0.4  # a voice outlasts its turn


@dataclass(frozen=True)
class Route:
    """To the other side's track. The lag and the gain are against the voice's own track."""

    medium: Medium
    lag_ms: float
    gain_db: float
    is_from_track: bool = True  # or else from the mouth, by a way of its own


@dataclass(frozen=True)
class Wiring:
    near_to_mic: Medium = "room"
    far_to_reference: Medium | None = "wire"  # None if the far end stays silent
    leak: Route | None = None  # of the local voice, into the reference
    echo: Route | None = None  # of the far voice, into the microphone
    plays_leak: bool = False  # the echo is of the whole reference
    first: Literal["near", "far"] = "near"
    turn_s: float = 6.0
    turns: int = 4
    mic_gain_db: float = 0.0
    reference_later_s: float = 0.0  # Only files can have a start of their own.

    def turns_of(self, talker: str) -> list[tuple[float, float]]:
        numbers = range(talker != self.first, self.turns, 2)
        return [(number * self.turn_s, (number + 1) * self.turn_s) for number in numbers]

    @property
    def scene_settings(self) -> dict[str, Any]:
        """Keywords of `make_scene`, for the dry voices that `connect` takes."""
        return {
            "seconds": self.turns * self.turn_s,
            "near_talk": self.turns_of("near"),
            "far_talk": self.turns_of("far") if self.far_to_reference else (),
            "dry": ("near", "echo"),
        }

    def passes_for_an_echo(self, *, in_stream: bool) -> bool:
        """Whether some echo makes the same tracks, as far as they are known by the second local turn."""
        if not self.leak:
            return False
        if self.echo and self.leak.lag_ms == self.echo.lag_ms == 0:  # The talkers' names could be swapped.
            return True
        is_drier = self.near_to_mic == "room" and not self.leak.is_from_track
        if in_stream:  # The far end's turns could be those of a loudspeaker that is off.
            return is_drier and not (self.far_to_reference and self.leak.lag_ms)
        is_first = 0 < -1000 * self.reference_later_s - self.leak.lag_ms <= MAX_DELAY_MS
        return not self.far_to_reference and (is_drier or is_first)

    @property
    def returns_voice(self) -> bool:
        """Whether the local voice reaches the microphone a second time, through the loudspeaker."""
        return bool(self.plays_leak and self.leak and self.echo)

    @property
    def has_plain_echo(self) -> bool:
        """One that a loudspeaker in a room makes of the reference."""
        return bool(self.echo and self.echo.medium == "room" and self.echo.is_from_track)

    def describe(self) -> str:
        def route(way: Route | None) -> str:
            source = "" if not way or way.is_from_track else " from the mouth"
            return f"{way.medium}{source}, {way.lag_ms:.0f} ms, {way.gain_db:.0f} dB" if way else "none"

        return (
            f"near {self.near_to_mic}; far {self.far_to_reference}; leak {route(self.leak)}"
            f"{', played' * self.plays_leak}; echo {route(self.echo)}; apart {self.reference_later_s:.2f} s"
        )

    def connect(self, scene: Scene) -> Scene:
        rate = scene.sample_rate
        high_pass = signal.butter(4, VOICE_FROM_HZ, "highpass", fs=rate, output="sos")
        dry_near, dry_far = (signal.sosfilt(high_pass, voice) for voice in (scene.near, scene.reference))
        near = _own_track(self.near_to_mic, dry_near, scene.rooms[0], rate)
        far = _own_track(self.far_to_reference or "wire", dry_far, scene.rooms[1], rate)
        leak = _along(self.leak, near, dry_near, scene.rooms[2], rate)
        played = self.plays_leak * leak
        echo = _along(self.echo, far + played, dry_far + played, scene.rooms[3], rate)
        near, echo, noise = (10 ** (self.mic_gain_db / 20) * part for part in (near, echo, scene.noise))
        reference = _started_apart(far + leak, self.reference_later_s * rate)
        parts = {
            "mic": near + echo + noise,
            "reference": reference,
            "echo": echo,
            "near": near,
            "noise": noise,
        }
        return replace(scene, **{name: part.astype(np.float32) for name, part in parts.items()})


def wired_scene(wiring: Wiring, seed: int = 0, material: Material | None = None) -> Scene:
    return wiring.connect(make_scene(seed, material=material, **wiring.scene_settings))


def draw_wiring(rng: np.random.Generator, turns: int = 6) -> Wiring:
    """Each voice reaches its own track first. No method could tell otherwise whose it is."""

    def choose(*options: Option) -> Option:
        return options[rng.integers(len(options))]

    def route(least_db: float, most_db: float) -> Route | None:
        lag_ms = 0.0 if rng.random() < 0.15 else float(LONGEST_LAG_MS ** rng.random())
        medium = choose(*MEDIA)
        lag_ms = max(lag_ms, ACROSS_ROOM_MS * (medium == "room"))
        drawn = Route(medium, lag_ms, rng.uniform(least_db, most_db), choose(True, False))
        return drawn if rng.random() < 0.75 else None

    far_to_reference = choose(*MEDIA) if rng.random() < 0.9 else None
    apart_s = choose(-1, 1) * FURTHEST_START_S * 400 ** -rng.random()
    turn_s = rng.uniform(3, 6)
    return Wiring(
        near_to_mic=choose(*MEDIA),
        far_to_reference=far_to_reference,
        leak=route(-20, 0),
        echo=route(-20, 6) if far_to_reference else None,
        plays_leak=choose(True, False),
        first=choose("near", "far"),
        turn_s=turn_s,
        turns=turns,
        mic_gain_db=rng.uniform(-15, 10),
        reference_later_s=choose(0.0, max(apart_s, -turn_s)),
    )


class Outcome(NamedTuple):
    loss_db: float  # of the voice in its worst turn. A stream's first is left out: it cannot look ahead
    loss_with_first_turn_db: float
    removed_db: float | None  # in the last far turn, if there is an echo


def run_wiring(wiring: Wiring, seed: int, material: Material | None = None) -> tuple[Outcome | None, ...]:
    """As a stream and as a file. None where no method could tell that the voice is the local one."""
    scene = wired_scene(replace(wiring, reference_later_s=0.0), seed, material)
    canceller = EchoCanceller(scene.sample_rate)
    late = canceller.latency_samples
    streamed = canceller.process(*(np.pad(side, (0, late)) for side in (scene.mic, scene.reference)))[late:]
    reference = _started_apart(scene.reference, wiring.reference_later_s * scene.sample_rate)
    sides = (array_source(side[:, None], "a side", scene.sample_rate) for side in (scene.mic, reference))
    filed = np.concatenate(list(AlignedCancellation(next(sides), next(sides), {}).blocks()))[:, 0]
    return (
        None
        if wiring.passes_for_an_echo(in_stream=True)
        else outcome_of(wiring, scene, streamed, first_turn=1),
        None
        if wiring.passes_for_an_echo(in_stream=False)
        else outcome_of(wiring, scene, filed, first_turn=0),
    )


def outcome_of(wiring: Wiring, scene: Scene, output: np.ndarray, first_turn: int) -> Outcome:
    losses_db = [scene.voice_loss_db(output, *turn) for turn in wiring.turns_of("near")]
    removed_db = None
    if wiring.echo:
        start_s, end_s = wiring.turns_of("far")[-1]
        late_ms = wiring.echo.lag_ms + (wiring.leak.lag_ms if wiring.leak and wiring.plays_leak else 0)
        removed_db = scene.erle_db(output, start_s + late_ms / 1000 + REVERBERATION_S, end_s)
    return Outcome(max(losses_db[first_turn:]), max(losses_db), removed_db)


def _started_apart(reference: np.ndarray, later_samples: float) -> np.ndarray:
    later = round(later_samples)
    return np.pad(reference, (max(later, 0), 0))[max(-later, 0) :]


def _along(
    route: Route | None, track: np.ndarray, dry: np.ndarray, room: np.ndarray, rate: int
) -> np.ndarray:
    if route is None:
        return np.zeros_like(track)
    sound = _through(route.medium, track if route.is_from_track else dry, room, rate)
    return 10 ** (route.gain_db / 20) * np.pad(sound, (round(route.lag_ms * rate / 1000), 0))[: len(sound)]


def _own_track(medium: Medium, voice: np.ndarray, room: np.ndarray, rate: int) -> np.ndarray:
    """Lags count from its strongest arrival."""
    strongest = int(np.abs(room).argmax()) if medium == "room" else 0
    return np.pad(_through(medium, voice, room, rate)[strongest:], (0, strongest))


def _through(medium: Medium, sound: np.ndarray, room: np.ndarray, rate: int) -> np.ndarray:
    """As long and as loud as before."""
    if medium == "wire" or not sound.any():
        return sound
    passed = (signal.oaconvolve(sound, room) if medium == "room" else coded(sound, rate))[: len(sound)]
    return passed * (np.linalg.norm(sound) / np.linalg.norm(passed))


def coded(sound: np.ndarray, sample_rate: int) -> np.ndarray:
    """Through Opus, as on a call."""
    file = io.BytesIO()
    soundfile.write(file, sound, sample_rate, "OPUS", format="OGG", compression_level=OPUS_COMPRESSION)
    file.seek(0)
    return soundfile.read(file)[0]
