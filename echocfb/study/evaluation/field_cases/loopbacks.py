"""A loopback at 48 kHz that is pushed as it sounds, on a clock of its own. Its echo is 40 ms late.

call = make_loopback(seconds=30, opens_early_s=0.5)
heard = call.through(PushCanceller(RATE, reference_rate=LOOPBACK_RATE))
min(call.removed_db(heard.output, from_s=10))
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import soxr

from echocfb.push_canceller.canceller import PushCanceller
from echocfb.stats import Stats
from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

RATE, LOOPBACK_RATE = 16000, 48000
CALL_FRAMES, STATS_EVERY_CALLS = RATE // 100, 10


class Heard(NamedTuple):
    output: np.ndarray  # aligned with the microphone
    stats: list[Stats]


@dataclass(frozen=True, eq=False)
class Loopback:
    mic: np.ndarray
    near: np.ndarray
    reference: np.ndarray
    pushed_frames: np.ndarray  # in all, before each of the microphone's calls

    def calls(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block of the microphone, with what is pushed just before it."""
        start = 0
        for mic, stop in zip(self.mic.reshape(-1, CALL_FRAMES), self.pushed_frames, strict=True):
            yield mic, self.reference[start:stop]
            start = stop

    def through(self, canceller: PushCanceller) -> Heard:
        pieces, stats = [], []
        for index, (mic, pushed) in enumerate(self.calls(), 1):
            canceller.push_reference(pushed)
            pieces.append(canceller.process(mic))
            if index % STATS_EVERY_CALLS == 0:
                stats.append(canceller.stats)
        late = canceller.latency_samples
        return Heard(np.pad(np.concatenate(pieces)[late:], (0, late)), stats)

    def removed_db(self, output: np.ndarray, from_s: float, every_s: float = 10.0) -> list[float]:
        length = round(every_s * RATE)
        starts = range(round(from_s * RATE), len(output) - length + 1, length)
        return [ratio_db(self.mic[start:][:length], output[start:][:length]) for start in starts]


def make_loopback(
    seed: int = 0,
    *,
    seconds: int,
    opens_early_s: float = 0.0,
    mic_loses: tuple[float, float] = (0.0, 0.0),
    drift_ppm: float = 0.0,
    push_frames: int = LOOPBACK_RATE // 100,
    ahead_s: float = 0.0,
    copy_ms: float | None = None,
    **scene_settings: Any,
) -> Loopback:
    """`mic_loses` is (at_s, for_s), and a positive `drift_ppm` is a fast microphone.

    With `ahead_s`, the reference is no true loopback: it is pushed that long before it sounds. With
    `copy_ms`, it holds the local voice at half its level, that much later.
    """
    first, lost_at, lost = (round(time_s * RATE) for time_s in (opens_early_s, *mic_loses))
    settings = {"delay_ms": 40, "drift_ppm": drift_ppm, **scene_settings}
    scene = make_scene(seed, seconds=seconds + (first + lost) / RATE + 2, **settings)
    played = scene.reference
    if copy_ms is not None:
        played = played + np.pad(scene.near, (round(copy_ms * RATE / 1000), 0))[: len(played)] / 2
    reference = soxr.resample(played, RATE, LOOPBACK_RATE)
    heard = first + np.arange(seconds * RATE)
    heard[lost_at:] += lost
    sounded_s = (heard[CALL_FRAMES - 1 :: CALL_FRAMES] + 1) / (1 + drift_ppm * 1e-6) / RATE
    pushed_frames = np.round((sounded_s + ahead_s) * LOOPBACK_RATE).astype(int) // push_frames * push_frames
    return Loopback(scene.mic[heard], scene.near[heard], reference, np.minimum(pushed_frames, len(reference)))


@dataclass(frozen=True)
class LoopbackCase:
    settings: Mapping[str, Any]  # of make_loopback

    @property
    def event_s(self) -> float:
        return self.settings.get("mic_loses", (0.0,))[0]

    def make(self, seed: int = 0, **changes: Any) -> Loopback:
        return make_loopback(seed, **{**self.settings, **changes})

    def worst_removed_db(self, call: Loopback, output: np.ndarray) -> float:
        """Of every 10 s, from 10 s after the event. 25 dB is required."""
        return min(call.removed_db(output, self.event_s + 10))


CASES = {
    "opens-early/150ms": LoopbackCase({"seconds": 20, "opens_early_s": 0.15}),
    "opens-early/1s": LoopbackCase({"seconds": 20, "opens_early_s": 1.0}),
    "mic-loses/80ms": LoopbackCase({"seconds": 24, "mic_loses": (4, 0.08)}),
    "mic-loses/1s": LoopbackCase({"seconds": 24, "mic_loses": (4, 1.0)}),
    # Left alone, the queue would fall behind this echo after 100 s, and behind one of 40 ms after 150.
    "drift/-300ppm": LoopbackCase({"seconds": 120, "delay_ms": 25, "drift_ppm": -300}),
    "drift/+300ppm": LoopbackCase({"seconds": 50, "drift_ppm": 300}),
}
ONE_OF_EACH_KIND = ("opens-early/1s", "mic-loses/80ms", "drift/-300ppm")
