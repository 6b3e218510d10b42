"""Whether the plug-in can do what a run asks for."""

import shutil

from echocfb.errors import EchoCfbError
from echocfb.export import pipewire
from echocfb.live.devices.listing import find_device, list_server_devices
from echocfb.live.pulse import pactl
from echocfb.live.settings import Settings


def require_plugin(settings: Settings) -> None:
    """The error says why not. A server that is away may yet turn out to be PipeWire."""
    refused = {
        "--reference": settings.reference,
        "--reference-channel": settings.reference_channels,
        "--mic-channel": settings.mic_channels,
        "number for --mic": (settings.mic or "").isdecimal(),
        "--latency-ms": settings.latency_ms,
        f"--rate {settings.sample_rate}": settings.sample_rate not in (None, *pipewire.RATES),
    }
    for flag, is_given in refused.items():
        if is_given:
            raise EchoCfbError(f"the plug-in takes no {flag}")
    if pactl.is_running():
        require_pipewire()
    for program, package in (
        ("pipewire", "pipewire"),
        ("pw-link", "pipewire"),
        ("pactl", "pulseaudio-utils"),
    ):
        if not shutil.which(program):
            raise EchoCfbError(
                f"{program} is missing. On Debian and Ubuntu, run: sudo apt-get install {package}"
            )
    pipewire.require_tools()


def require_fitting_devices(settings: Settings) -> None:
    """For a user who has not asked for the plug-in, and must lose nothing by it."""
    devices = list_server_devices()
    if settings.mic:  # it may be one of PortAudio's own
        find_device(devices, settings.mic, "input")
    if (speaker := find_device(devices, None, "output")).output_channels > 2:
        raise EchoCfbError(f"the plug-in hears stereo, and '{speaker.name}' has more channels")


def require_pipewire() -> None:
    if not pactl.is_pipewire():
        raise EchoCfbError("the plug-in needs PipeWire, and the audio server is another")
