"""Turns the canceller's statistics into events."""

import sys
from collections.abc import Callable
from dataclasses import asdict

from echocfb.stats import Stats

TICK_S = 0.01  # Of audio, so that events do not depend on how the input is cut or how fast it comes.
TALKING_PROBABILITY = 0.5
VOICE_START_S = 0.2  # Shorter sounds are coughs and knocks.
VOICE_STOP_S = 0.8  # Longer than the dips between words.
MISWIRED = "check the number of channels, and that the microphone's come first"
# With too few channels in the input, neighbouring samples of one signal pass for microphone and reference.
# The "echo" then takes no time, which none from a loudspeaker does, and cancelling it can erase the voice.
NO_DELAY_SAMPLES, NO_DELAY_S = 1.5, 0.5
# Each is said once. Most are statuses, to which a mistake in the command leads.
WARNINGS = {
    "no delay": f"the microphone follows the reference at once, as if both were one signal; {MISWIRED}",
    "same signal": f"the reference is the microphone itself, or its neighbour; {MISWIRED}",
    "voice in reference": f"the reference also holds the local voice; unless that is so, {MISWIRED}",
    "reference late": f"the reference comes after its echo; {MISWIRED}, or set --mic-delay-ms",
    "no echo found": f"the microphone does not hear the reference; unless that is so, {MISWIRED}",
}


class Monitor:
    """`emit` takes an event's name, its time and its fields."""

    def __init__(
        self, sample_rate: int, stats_every_s: float, emit: Callable[..., None], warn: Callable[[str], None]
    ) -> None:
        self._sample_rate, self._emit, self._warn = sample_rate, emit, warn
        self._tick_frames = round(TICK_S * sample_rate)
        stats_frames = min(stats_every_s * sample_rate, sys.maxsize)
        self._stats_frames = max(round(stats_frames), 1) if stats_every_s else 0
        self._frames = 0
        self._status: str | None = None
        self._unsaid = dict(WARNINGS)
        self._delayed_s = 0.0  # When the echo last had a delay, or was unknown.
        self._has_voice = False
        self._agreed_frames = 0  # When the probability last agreed with `_has_voice`.

    @property
    def time_s(self) -> float:
        return self._frames / self._sample_rate

    @property
    def frames_to_tick(self) -> int:
        return self._tick_frames - self._frames % self._tick_frames

    def advance(self, frames: int, read_stats: Callable[[], Stats]) -> None:
        """By at most `frames_to_tick`."""
        self._frames += frames
        if self._frames % self._tick_frames:
            return
        stats = read_stats()
        if stats.status != self._status:
            self._status = stats.status
            self._emit("status", self.time_s, status=stats.status)
            self._warn_once(stats.status)
        if stats.delay_ms is None or abs(stats.delay_ms) * self._sample_rate / 1000 > NO_DELAY_SAMPLES:
            self._delayed_s = self.time_s
        elif self.time_s - self._delayed_s > NO_DELAY_S:
            self._warn_once("no delay")
        self._follow_voice((stats.voice_probability or 0.0) > TALKING_PROBABILITY)
        if self._stats_frames and self._frames % self._stats_frames < self._tick_frames:
            self._emit("stats", self.time_s, **asdict(stats))

    def finish(self, stats: Stats) -> None:
        if self._has_voice:
            self._emit("voice_stop", self.time_s, since_s=self._agreed_s)
        self._emit("end", self.time_s, **asdict(stats))

    def _warn_once(self, cause: str) -> None:
        if message := self._unsaid.pop(cause, None):
            self._emit("warning", self.time_s, cause=cause, message=message)
            self._warn(f"{cause}: {message}")

    @property
    def _agreed_s(self) -> float:
        return round(self._agreed_frames / self._sample_rate, 4)

    def _follow_voice(self, is_talking: bool) -> None:
        if is_talking != self._has_voice:
            wait_s = VOICE_START_S if is_talking else VOICE_STOP_S
            if self._frames - self._agreed_frames < round(wait_s * self._sample_rate):
                return
            self._has_voice = is_talking
            self._emit("voice_start" if is_talking else "voice_stop", self.time_s, since_s=self._agreed_s)
        self._agreed_frames = self._frames
