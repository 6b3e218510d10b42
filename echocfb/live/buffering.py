"""How much audio waits at each device. Only a virtual microphone is in a hurry: people talk through it."""

from dataclasses import dataclass

from echocfb.live.devices import Device
from echocfb.live.settings import Settings

USUAL_BLOCK_MS, SMALL_BLOCK_MS = 10.0, 5.0
USUAL_LATENCY_MS = 60.0
SMALL_CAPTURE_S = 0.01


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
