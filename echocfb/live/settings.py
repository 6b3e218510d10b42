"""What a live run is asked to do."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

DEFAULT_PLAY_RATE = 48_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One field for each flag of `echocfb live`. Channels are numbered from 1; None is the default."""

    mic: str | None = None
    mic_channels: tuple[int, ...] = ()
    play: str | None = None
    play_rate: int = DEFAULT_PLAY_RATE
    play_channels: int = 1
    speaker: str | None = None
    reference: str | None = None
    reference_channels: tuple[int, ...] = ()
    output: str | None = None
    output_device: str | None = None
    virtual_mic: bool = False
    keep_running: bool = False
    on_demand: bool = False
    plugin: bool = False
    record: Path | None = None
    force: bool = False
    duration_s: float | None = None
    sample_rate: int | None = None
    block_ms: float | None = None
    latency_ms: float | None = None
    options: dict[str, Any] = field(default_factory=dict)  # for EchoCanceller
