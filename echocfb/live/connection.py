"""The open streams of one set of devices. A run that keeps running has one after another."""

from contextlib import ExitStack
from dataclasses import replace

from echocfb.errors import EchoCfbError
from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.counters import Dropouts
from echocfb.live.devices.buffering import Buffering
from echocfb.live.devices.listing import Device
from echocfb.live.devices.streams import Handler, Stream, Streams
from echocfb.live.devices.wiring import Capture, Wiring
from echocfb.live.ending import Ending, ExitCode
from echocfb.live.playback import Playback
from echocfb.live.pulse.routing import RoutingWatch
from echocfb.live.signal_path import SignalPath


class Connection:
    """`ending` says why it no longer works."""

    def __init__(self, wiring: Wiring, buffering: Buffering, path: SignalPath, dropouts: Dropouts) -> None:
        self.wiring, self.ending = wiring, Ending()
        self.streams = Streams(buffering.block_s, self.ending)
        self._buffering, self._path, self._dropouts = buffering, path, dropouts
        self._resources = ExitStack()

    def open(self, playback: Playback | None) -> None:
        wiring, path = self.wiring, self._path
        path.connect(wiring, self._buffering)
        self._open_input("microphone", wiring.mic, path.mic_handler(wiring))
        if wiring.loopback:
            loopback = wiring.loopback.with_channels(path.reference.channels)
            listen = path.loopback_handler(loopback)
            self._open_input("reference", loopback, listen, follows_playback=wiring.follows_system_playback)
        if wiring.speaker and playback:
            speaker = replace(wiring.speaker, sample_rate=playback.sample_rate)  # it may be another by now
            play = path.speaker_handler(speaker, playback)
            self._open_output("loudspeaker", speaker, playback.device_channels, play)
        if wiring.output_device:
            self._open_output_device(wiring.output_device)

    def start(self, own_devices: tuple[str, ...]) -> None:
        self._resources.enter_context(RoutingWatch(self.streams.opened, own_devices, self.ending).running())
        self.streams.start()

    def close(self) -> bool:
        """Whether PortAudio let go of the devices."""
        self.ending.end("closed", ExitCode.DONE)
        self._resources.close()
        is_closed = self.streams.close()
        self._path.disconnect()
        return is_closed

    def _open_input(
        self, role: str, capture: Capture, handle: Handler, *, follows_playback: bool = False
    ) -> None:
        device, channels = capture.device, capture.opened_channels
        latency_s = self._buffering.capture_s(device)
        self.streams.open(
            Stream(role, device, "input", channels, handle, latency_s, self._dropouts, follows_playback)
        )

    def _open_output(self, role: str, device: Device, channels: int, handle: Handler) -> None:
        latency_s = self._buffering.latency_s
        self.streams.open(Stream(role, device, "output", channels, handle, latency_s, self._dropouts))

    def _open_output_device(self, device: Device) -> None:
        channels = self._path.output.channels
        if channels > device.output_channels:
            raise EchoCfbError(f"'{device.name}' has fewer than the result's {channels} channels")
        channels = max(channels, min(device.output_channels, 2))  # mono goes to both sides
        jitter_buffer = JitterBuffer(device.sample_rate, self._dropouts, self._buffering.device_queue_s)
        self._open_output("output", device, channels, self._path.output_handler(device, jitter_buffer))
