"""How much audio waits at each device. Only a virtual microphone needs low latency, for conversation."""

from dataclasses import dataclass

from echocfb.export.pipewire.configuration import QUANTUM_FRAMES
from echocfb.live.devices.listing import Device
from echocfb.live.devices.wiring import Wiring
from echocfb.live.settings import Settings

USUAL_BLOCK_MS, SMALL_BLOCK_MS = 10.0, 5.0
USUAL_LATENCY_MS = 60.0
SMALL_CAPTURE_S = 0.01
SHORT_WAIT_S = 0.005  # a loopback is nearly always ahead of the echo by itself
PIPEWIRE_RATE = 48_000  # unless it is configured otherwise


@dataclass(frozen=True)
class Buffering:
    block_s: float
    latency_s: float  # of each device that needs no low latency
    short_wait_s: float | None  # how long the microphone waits for a loopback; None without low latency

    @classmethod
    def of(cls, settings: Settings, wiring: Wiring | None) -> "Buffering":
        block_s, wait_s = USUAL_BLOCK_MS / 1000, None
        if settings.virtual_mic and settings.latency_ms is None:
            block_s, wait_s = SMALL_BLOCK_MS / 1000, SHORT_WAIT_S
            if wiring and wiring.is_on_pipewire:  # its monitors are a cycle ahead of the loudspeaker
                server_rate = 44_100 if wiring.mic.device.sample_rate % 11_025 == 0 else PIPEWIRE_RATE
                block_s, wait_s = QUANTUM_FRAMES / server_rate, 0.0
        if settings.block_ms:
            block_s = settings.block_ms / 1000
        return cls(block_s, (settings.latency_ms or USUAL_LATENCY_MS) / 1000, wait_s)

    @property
    def is_low_latency(self) -> bool:
        return self.short_wait_s is not None

    @property
    def device_queue_s(self) -> float:
        """How much of the result waits for an output device, which has a buffer of its own."""
        return self.latency_s / 2 + 2 * self.block_s

    @property
    def cycle_frames(self) -> int:
        """For the virtual microphone's sink on PipeWire: the longest power of two that fits in a block."""
        block_frames = round(self.block_s * PIPEWIRE_RATE)
        return max(QUANTUM_FRAMES, 1 << (block_frames.bit_length() - 1))

    def capture_s(self, device: Device) -> float:
        """A Pulse server keeps what we are late to read, so there a small buffer risks nothing."""
        return SMALL_CAPTURE_S if self.is_low_latency and device.on_pulse else self.latency_s
