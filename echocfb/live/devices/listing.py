"""Lists the audio devices, and finds one by number or name."""

import os
import re
import shutil
import sys
from dataclasses import dataclass
from typing import Literal

from echocfb.errors import EchoCfbError
from echocfb.live.devices.portaudio import linux_packages, load_sounddevice
from echocfb.live.pulse import pactl

Direction = Literal["input", "output"]

PULSE_HOST, WASAPI_HOST = "Pulse", "Windows WASAPI"
PULSE_KINDS: dict[Direction, str] = {"input": "source", "output": "sink"}


class DeviceMissingError(EchoCfbError):
    """It may yet come."""


@dataclass(frozen=True)
class Device:
    number: int
    name: str
    description: str
    host: str
    input_channels: int
    output_channels: int
    sample_rate: int
    portaudio_index: int  # all of a Pulse server's devices are opened through the same one

    @property
    def on_pulse(self) -> bool:
        return self.host == PULSE_HOST

    @property
    def mixes_channels(self) -> bool:
        """When it is opened with fewer than it has. Others give their first ones."""
        return self.host in (PULSE_HOST, WASAPI_HOST)

    def channels(self, direction: Direction) -> int:
        return self.input_channels if direction == "input" else self.output_channels


def list_devices() -> list[Device]:
    """PortAudio's devices under their own numbers, then those of the Pulse server."""
    sounddevice = load_sounddevice()
    hosts = [host["name"] for host in sounddevice.query_hostapis()]
    devices = [
        Device(
            number=index,
            name=found["name"],
            description="",
            host=hosts[found["hostapi"]],
            input_channels=found["max_input_channels"],
            output_channels=found["max_output_channels"],
            sample_rate=round(found["default_samplerate"]),
            portaudio_index=index,
        )
        for index, found in enumerate(sounddevice.query_devices())
    ]
    if (gateway := _gateway(devices)) and pactl.is_running():
        devices += _pulse_devices(len(devices), gateway.portaudio_index)
    return devices


def list_server_devices() -> list[Device]:
    """For a run that opens none through PortAudio."""
    if devices := _pulse_devices(0, -1):
        return devices
    raise DeviceMissingError("the audio server has no devices")


def _gateway(devices: list[Device]) -> Device | None:
    return next((device for device in devices if (device.host, device.name) == ("ALSA", "pulse")), None)


def _pulse_devices(first_number: int, portaudio_index: int) -> list[Device]:
    devices: list[Device] = []
    for direction, kind in PULSE_KINDS.items():
        for entry in pactl.listing(f"{kind}s"):
            layout = re.search(r"(\d+)ch (\d+)Hz", entry.get("Sample Specification", ""))
            if layout is None:
                continue
            device = Device(
                number=first_number + len(devices),
                name=entry["Name"],
                description=entry.get("Description", ""),
                host=PULSE_HOST,
                input_channels=int(layout[1]) if direction == "input" else 0,
                output_channels=int(layout[1]) if direction == "output" else 0,
                sample_rate=int(layout[2]),
                portaudio_index=portaudio_index,
            )
            devices.append(device)
    return devices


def default_device(devices: list[Device], direction: Direction) -> Device | None:
    usable = [device for device in devices if device.channels(direction)]
    if on_pulse := [device for device in usable if device.on_pulse]:
        kind = PULSE_KINDS[direction]
        name = os.environ.get(f"PULSE_{kind.upper()}") or pactl.default_name(kind)
        return next((device for device in on_pulse if device.name == name), None)
    index = load_sounddevice().default.device[direction]
    return next((device for device in usable if device.number == index), None)


def find_device(devices: list[Device], wanted: str | None, direction: Direction) -> Device:
    """By number, by whole name, or by a part of one name or description. None is the default device."""
    usable = [device for device in devices if device.channels(direction)]
    if wanted is None:
        if default := default_device(devices, direction):
            return default
        raise DeviceMissingError(f"there is no default {direction} device; {_where_to_look(devices)}")
    if wanted.isdecimal():
        matches = [device for device in usable if device.number == int(wanted)]
    else:
        part = wanted.casefold()
        matches = [device for device in usable if wanted in (device.name, device.description)] or [
            device for device in usable if part in f"{device.name}\n{device.description}".casefold()
        ]
    if not matches:
        raise DeviceMissingError(f"no {direction} device matches '{wanted}'; {_where_to_look(devices)}")
    if len(matches) > 1:
        choices = ", ".join(f"{device.number} ({device.name}, {device.host})" for device in matches)
        raise EchoCfbError(f"several {direction} devices match '{wanted}'; give a number: {choices}")
    return matches[0]


def _where_to_look(devices: list[Device]) -> str:
    return why_pulse_is_hidden(devices) or "`echocfb devices` lists them"


def why_pulse_is_hidden(devices: list[Device]) -> str | None:
    """Which package is missing, if that is why no Pulse server's devices are listed."""
    if sys.platform != "linux" or any(device.on_pulse for device in devices):
        return None
    packages, has_gateway = linux_packages(), _gateway(devices) is not None
    if not shutil.which("pactl"):
        missing = [packages.pactl] if has_gateway else [packages.pulse_plugin, packages.pactl]
        return f"pactl is missing. Install it with: {packages.install} {' '.join(missing)}"
    if not has_gateway and pactl.is_running():
        return (
            "the audio server is running, but ALSA has no 'pulse' device to reach it through. "
            f"Install it with: {packages.install} {packages.pulse_plugin}"
        )
    return None


def require_pulse(devices: list[Device], purpose: str, alternative: str) -> None:
    if any(device.on_pulse for device in devices):
        return
    if reason := why_pulse_is_hidden(devices):
        raise EchoCfbError(f"{purpose} cannot work: {reason}")
    if sys.platform == "linux":
        alternative = f"start one, or {alternative}"
    raise DeviceMissingError(f"{purpose} needs a PulseAudio or PipeWire server: {alternative}")
