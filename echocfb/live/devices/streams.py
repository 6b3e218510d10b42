"""Opens PortAudio streams, guards their callbacks, and notices when one stops."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from threading import Thread
from typing import Any

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.live.counters import Dropouts
from echocfb.live.devices.listing import WASAPI_HOST, Device, Direction
from echocfb.live.devices.portaudio import load_sounddevice
from echocfb.live.ending import Ending, ExitCode
from echocfb.live.pulse import pactl

STALL_S = 4.0  # above the 2 s that an idle Pulse sink can take to wake
CLOSE_TIMEOUT_S = 2.0

Handler = Callable[[np.ndarray, float], None]  # reads or fills a block; gets the time of the call


@dataclass(eq=False)
class Stream:
    role: str
    device: Device
    direction: Direction
    channels: int
    handle: Handler
    latency_s: float
    dropouts: Dropouts
    follows_playback: bool = False  # it is moved to the monitor of whichever sink is the default
    busy_s: float = 0.0  # in all callbacks so far
    quiet_s: float = 0.0  # since the last callback
    portaudio: Any = None


class Streams:
    """A stream for each device, at the device's own rate: duplex streams cannot span rates or host APIs."""

    def __init__(self, block_s: float, ending: Ending) -> None:
        self.opened: list[Stream] = []
        self._block_s = block_s
        self._ending = ending
        self._sounddevice = load_sounddevice()

    def open(self, stream: Stream) -> None:
        try:
            self._connect(stream)
        except self._sounddevice.PortAudioError as error:
            name = stream.device.name
            raise EchoCfbError(f"cannot open the {stream.role} device '{name}': {error}") from error
        self.opened.append(stream)

    def _connect(self, stream: Stream) -> None:
        sounddevice, device = self._sounddevice, stream.device
        kind = sounddevice.InputStream if stream.direction == "input" else sounddevice.OutputStream
        routing = pactl.routed_to(device.name, stream.role, may_move=stream.follows_playback)
        # Shared WASAPI otherwise takes only the mixer's rate, and mono or stereo only from a stereo device.
        extra = sounddevice.WasapiSettings(auto_convert=True) if device.host == WASAPI_HOST else None
        with routing if device.on_pulse else nullcontext():
            stream.portaudio = kind(
                device=device.portaudio_index,
                samplerate=device.sample_rate,
                channels=stream.channels,
                dtype="float32",
                blocksize=math.ceil(round(self._block_s * device.sample_rate, 3)),
                latency=stream.latency_s,
                extra_settings=extra,
                callback=self._guarded(stream),
                finished_callback=lambda: self._lose(stream, "has stopped"),
            )

    def start(self) -> None:
        for stream in self.opened:
            try:
                stream.portaudio.start()
            except self._sounddevice.PortAudioError as error:
                self._lose(stream, f"did not start: {error}")

    def watch(self, interval_s: float) -> None:
        """Call at this interval. Unlike a clock, a sum of intervals is not fooled by a suspension."""
        for stream in self.opened:
            stream.quiet_s += interval_s
            if stream.quiet_s > STALL_S:
                self._lose(stream, f"has been stuck for {STALL_S:g} s")

    def close(self) -> bool:
        """Whether that worked: PortAudio can hang for ever on a device that has gone."""

        def close_all() -> None:
            for stream in self.opened:
                with suppress(self._sounddevice.PortAudioError):
                    stream.portaudio.close()

        closing = Thread(target=close_all, daemon=True)
        closing.start()
        closing.join(CLOSE_TIMEOUT_S)
        return not closing.is_alive()

    def _lose(self, stream: Stream, problem: str) -> None:
        if self._ending.reason is None:
            self._ending.end(
                f"the {stream.role} device '{stream.device.name}' {problem}", ExitCode.DEVICE_LOST
            )

    def _guarded(self, stream: Stream) -> Callable[..., None]:
        def callback(block: np.ndarray, _frames: int, _times: Any, flags: Any) -> None:
            now_s = time.perf_counter()
            stream.quiet_s = 0.0
            if self._ending.reason:  # the server may have moved the stream to another device
                if stream.direction == "output":
                    block.fill(0)
                return
            try:
                if flags:
                    stream.dropouts.note(now_s)
                stream.handle(block, now_s)
            except Exception as error:  # sounddevice would only print it
                self._ending.end_on_error(f"the {stream.role} callback", error)
                if stream.direction == "output":
                    block.fill(0)
                raise self._sounddevice.CallbackAbort from error
            stream.busy_s += time.perf_counter() - now_s

        return callback
