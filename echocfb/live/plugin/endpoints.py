"""What a run with the plug-in has open at the moment.

The module's own source would not do as the virtual microphone: PipeWire runs all the module's streams or
none, so any music would open the real microphone. Ours lasts, and the module comes and goes behind it.
"""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from echocfb.export.pipewire.configuration import QUANTUM_FRAMES
from echocfb.live.devices.wiring import Wiring
from echocfb.live.ending import Reason
from echocfb.live.plugin.choice import require_pipewire
from echocfb.live.plugin.process import PluginProcess
from echocfb.live.pulse import virtual_mic
from echocfb.live.settings import Settings

SMALLEST_QUANTUM_FRAMES, LARGEST_QUANTUM_FRAMES = 32, 2048  # PipeWire's usual limits


class PluginEndpoints:
    def __init__(self, settings: Settings, folder: Path, sample_rate: int) -> None:
        self.process: PluginProcess | None = None
        self._settings, self._folder, self._sample_rate = settings, folder, sample_rate
        self._source: ExitStack | None = None

    @property
    def wiring(self) -> Wiring | None:
        return self.process.wiring if self.process else None

    @property
    def failure(self) -> Reason | None:
        return self.process.check() if self.process else None

    @property
    def offers_mic(self) -> bool:
        return self._source is not None

    def mic_works(self) -> bool:
        return virtual_mic.are_present([virtual_mic.SOURCE_NAME])

    def offer_mic(self, wiring: Wiring | None) -> None:
        require_pipewire()
        source = ExitStack()
        source.enter_context(virtual_mic.linked_source(self._sample_rate))
        self._source = source

    def rest_mic(self) -> None:
        """It is silent by itself."""

    def withdraw_mic(self) -> None:
        source, self._source = self._source, None
        if source:
            source.close()

    def rescan_devices(self) -> None:
        """The server's list is always up to date."""

    def resume(self, wiring: Wiring, *, knows_echo: bool) -> None:
        wiring, mic_delay_ms = (
            replace(wiring, sample_rate=self._sample_rate),
            self._settings.options.get("mic_delay_ms", 0),
        )
        self.process = PluginProcess(self._folder, wiring, self._quantum_frames(), mic_delay_ms)
        self.process.link()

    def disconnect(self) -> None:
        process, self.process = self.process, None
        if process:
            process.close()

    def _quantum_frames(self) -> int:
        """The longest power of two that fits in a block."""
        if not self._settings.block_ms:
            return QUANTUM_FRAMES
        block_frames = round(self._settings.block_ms * self._sample_rate / 1000)
        return min(max(1 << (block_frames.bit_length() - 1), SMALLEST_QUANTUM_FRAMES), LARGEST_QUANTUM_FRAMES)
