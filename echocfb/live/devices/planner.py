"""Chooses the devices of a run that keeps running, again and again as they come and go."""

import os
from collections.abc import Callable
from dataclasses import replace

from echocfb.live.devices.listing import Device, DeviceMissingError, Direction, find_device, list_devices
from echocfb.live.devices.wiring import Wiring, plan_wiring
from echocfb.live.pulse import pactl
from echocfb.live.pulse.virtual_mic import OWN_DEVICE_NAMES
from echocfb.live.settings import Settings

NAMED_DEVICES: dict[str, Direction] = {  # fields of `Settings`
    "mic": "input",
    "reference": "input",
    "speaker": "output",
    "output_device": "output",
}


class Planner:
    def __init__(self, settings: Settings, lister: Callable[[], list[Device]] = list_devices) -> None:
        self.latest: Wiring | None = None
        self.is_on_pulse = False  # whether a Pulse server's devices were listed last time
        self._settings, self._list_devices = settings, lister
        self._found: dict[str, Device] = {}  # for each of `NAMED_DEVICES`
        self._default_mic: str | None = None  # the last real one
        self._default_sink: str | None = None

    @property
    def is_all_on_pulse(self) -> bool:
        """Then the server announces every change. PortAudio's own devices must be scanned for."""
        named = [self._found.get(field) for field in NAMED_DEVICES if getattr(self._settings, field)]
        return self.is_on_pulse and all(device is None or device.on_pulse for device in named)

    def plan(self) -> Wiring:
        """Raises `DeviceMissingError` while a device is away."""
        devices = self._list_devices()
        self.is_on_pulse = any(device.on_pulse for device in devices)
        if self._settings.virtual_mic:
            devices = [device for device in devices if device.name not in OWN_DEVICE_NAMES]
        numbers = {
            field: str(self._find_again(devices, field, wanted).number)
            for field in NAMED_DEVICES
            if (wanted := getattr(self._settings, field)) is not None
        }
        default_sink = None
        if self.is_on_pulse:
            default_sink = self._real_default_sink()
            if "mic" not in numbers:
                numbers["mic"] = str(self._real_default_mic(devices).number)
        self.latest = plan_wiring(replace(self._settings, **numbers), devices, default_sink)  # type: ignore[arg-type]
        return self.latest

    def _find_again(self, devices: list[Device], field: str, wanted: str) -> Device:
        """Once it has been found, no other device may take its place by its number or a similar name."""
        direction, found = NAMED_DEVICES[field], self._found.get(field)
        if found and (found.on_pulse or wanted.isdecimal()):  # ALSA's names change with the card's number
            devices = [device for device in devices if (device.name, device.host) == (found.name, found.host)]
            wanted = found.name
        self._found[field] = find_device(devices, wanted, direction)
        return self._found[field]

    def _real_default_sink(self) -> str | None:
        if (name := os.environ.get("PULSE_SINK") or pactl.default_name("sink")) not in OWN_DEVICE_NAMES:
            self._default_sink = name
        return self._default_sink

    def _real_default_mic(self, devices: list[Device]) -> Device:
        """The default is often our own microphone, and a server that has lost one falls back on a monitor."""
        mics = {
            device.name: device
            for device in devices
            if device.on_pulse
            and device.input_channels
            and not device.name.endswith(".monitor")
            and device.name not in OWN_DEVICE_NAMES
        }
        if (name := os.environ.get("PULSE_SOURCE") or pactl.default_name("source")) in mics:
            self._default_mic = name
        if self._default_mic in mics:
            return mics[self._default_mic]
        if not mics:
            raise DeviceMissingError("there is no microphone")
        in_use = self.latest.mic.device.name if self.latest else ""
        return mics.get(in_use) or next(iter(mics.values()))
