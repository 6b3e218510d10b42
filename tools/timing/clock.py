"""The audio, the systems and the clock that the benchmarks share."""

import gc
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from echocfb.study.evaluation.scenes import Scene, make_scene
from tools.common.peers import Aec3, Canceller, Speex, System, echocfb_with, to_int16

RATES = (16000, 48000)
FRAME_S = 0.01

Calls = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Effort:
    seconds: int
    rounds: int
    other_checkout: Path | None = None  # Of echocfb, to compare the warm start with.


@dataclass(frozen=True)
class Entrant:
    system: System
    int16: bool = False  # converted ahead of the clock, so that no one pays for our wrapper
    mic_channels: int = 1

    def calls(self, sample_rate: int, seconds: int, *, one_call: bool = False) -> Calls:
        scene = _busy_call(sample_rate, seconds)
        signals = [to_int16(part) if self.int16 else part for part in (scene.mic, scene.reference)]
        frame = len(scene.mic) if one_call else round(FRAME_S * sample_rate)
        if self.mic_channels > 1:  # An array, whose microphones are a few centimetres apart.
            signals[0] = np.column_stack([np.roll(signals[0], 3 * mic) for mic in range(self.mic_channels)])
        return list(zip(*(part.reshape(-1, frame, *part.shape[1:]) for part in signals), strict=True))


ENTRANTS = {
    "echocfb": Entrant(echocfb_with()),
    "AEC3": Entrant(Aec3),
    "SpeexDSP": Entrant(Speex, int16=True),
}


def time_in_turns(
    entrants: Mapping[str, Entrant], sample_rate: int, effort: Effort, *, one_call: bool = False
) -> dict[str, np.ndarray]:
    """Seconds taken by each call, as (rounds, calls). Every round starts cold."""
    calls = {
        name: entrant.calls(sample_rate, effort.seconds, one_call=one_call)
        for name, entrant in entrants.items()
    }
    times_s: dict[str, list[np.ndarray]] = {name: [] for name in entrants}
    with one_core():
        for _ in range(effort.rounds):
            for name, entrant in entrants.items():
                times_s[name].append(time_calls(entrant.system(sample_rate), calls[name]))
    return {name: np.array(rounds) for name, rounds in times_s.items()}


def time_calls(canceller: Canceller, calls: Calls) -> np.ndarray:
    process, clock = canceller.process, time.perf_counter
    gc.collect()  # or the set-up's garbage is charged to some call
    stamps = [clock()]
    for mic, reference in calls:
        process(mic, reference)
        stamps.append(clock())
    return np.diff(stamps)


def frame_us(times_s: np.ndarray, effort: Effort) -> float:
    """Mean microseconds for 10 ms of audio, in the median round."""
    return float(1e6 * np.median(times_s.sum(axis=1)) * FRAME_S / effort.seconds)


@contextmanager
def one_core() -> Iterator[None]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@cache
def _busy_call(sample_rate: int, seconds: int) -> Scene:
    """Constant playback, a third of it under double talk, on a drifting clock: no stage can rest."""
    double_talk = [(seconds / 3, 2 * seconds / 3)]
    return make_scene(sample_rate=sample_rate, seconds=seconds, near_talk=double_talk, drift_ppm=50)
