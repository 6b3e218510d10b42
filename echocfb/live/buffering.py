"""How much audio waits at each device. Only a virtual microphone is in a hurry: people talk through it."""

from collections.abc import Callable
from dataclasses import dataclass

from echocfb.live.counters import Dropouts
from echocfb.live.devices import Device
from echocfb.live.settings import Settings

USUAL_BLOCK_MS, SMALL_BLOCK_MS = 10.0, 5.0
USUAL_LATENCY_MS = 60.0
SMALL_CAPTURE_S = 0.01
FIRST_FEED_S, LARGEST_FEED_S = 0.03, 0.2
GROWTH = 1.5
SETTLING_S = 1.0  # one stall, and the reopening itself, must not count as more


@dataclass(frozen=True)
class Buffering:
    block_s: float
    latency_s: float  # of each device that is in no hurry
    is_hurried: bool

    @classmethod
    def of(cls, settings: Settings) -> "Buffering":
        is_hurried = settings.virtual_mic and settings.latency_ms is None
        block_ms = settings.block_ms or (SMALL_BLOCK_MS if is_hurried else USUAL_BLOCK_MS)
        return cls(block_ms / 1000, (settings.latency_ms or USUAL_LATENCY_MS) / 1000, is_hurried)

    def capture_s(self, device: Device) -> float:
        """A Pulse server keeps what we are late to read, so there a small buffer risks nothing."""
        return SMALL_CAPTURE_S if self.is_hurried and device.on_pulse else self.latency_s


class Growth:
    """Enlarges one output's buffer when it has run dry. PortAudio may give up on a stream that often does."""

    def __init__(
        self, dropouts: Dropouts, resize: Callable[[float], None], has_stopped: Callable[[], bool]
    ) -> None:
        self._buffer_s = FIRST_FEED_S
        self._dropouts = dropouts
        self._resize = resize
        self._has_stopped = has_stopped
        self._answered = 0
        self._settled_at_s = 0.0

    def check(self, now_s: float) -> None:
        if has_stopped := self._has_stopped():
            self._dropouts.suspect(now_s)
        is_new, self._answered = self._dropouts.count > self._answered, self._dropouts.count
        if has_stopped or (is_new and now_s >= self._settled_at_s and self._buffer_s < LARGEST_FEED_S):
            self._buffer_s = min(GROWTH * self._buffer_s, LARGEST_FEED_S)
            self._settled_at_s = now_s + SETTLING_S
            self._resize(self._buffer_s)
