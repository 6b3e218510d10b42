"""Configures a private PipeWire, with its session manager and Pulse server, that opens no sound card."""

import json
import shutil
from pathlib import Path

PROGRAMS = ("pipewire", "pipewire-pulse", "wireplumber")
WIREPLUMBER_DEFAULTS = Path("/usr/share/wireplumber")
GAIN = 0.25  # about what PulseAudio's own scaling of the response comes to
STEREO = ["FL", "FR"]


def configure(folder: Path, sample_rate: int, response: Path) -> None:
    """`folder` is the servers' XDG_CONFIG_HOME. They keep the distribution's buffer sizes and policy."""
    air = {
        "factory.name": "support.null-audio-sink",
        "node.name": "air",
        "media.class": "Audio/Sink",
        "audio.rate": sample_rate,
        "audio.position": STEREO,
    }
    _write(
        folder / "pipewire/pipewire.conf.d/room.conf",
        {
            "context.objects": [{"factory": "adapter", "args": air}],
            "context.modules": [{"name": "libpipewire-module-filter-chain", "args": _speaker(response)}],
        },
    )
    _write(
        folder / "pipewire/pipewire-pulse.conf.d/room.conf",
        {"pulse.properties": {"server.address": [f"unix:{folder}/socket"]}},
    )
    _hide_hardware(folder / "wireplumber")


def _speaker(response: Path) -> dict[str, object]:
    convolvers = [
        {
            "type": "builtin",
            "label": "convolver",
            "name": side,
            "config": {"filename": str(response), "channel": channel, "gain": GAIN},
        }
        for channel, side in enumerate(STEREO)
    ]
    graph = {
        "nodes": [*convolvers, {"type": "builtin", "label": "mixer", "name": "sum"}],
        "links": [{"output": f"{side}:Out", "input": f"sum:In {n}"} for n, side in enumerate(STEREO, 1)],
        "inputs": [f"{side}:In" for side in STEREO],
        "outputs": ["sum:Out"],
    }
    return {
        "filter.graph": graph,
        "capture.props": {"node.name": "speaker", "media.class": "Audio/Sink", "audio.position": STEREO},
        "playback.props": {
            "node.name": "sound",
            "node.target": "air",
            "target.object": "air",
            "audio.position": ["FL"],
            "stream.dont-remix": True,
        },
    }


def _hide_hardware(folder: Path) -> None:
    """Also leaves out what needs a D-Bus session. WirePlumber 0.4 reads the Lua, and 0.5 the profile."""
    shutil.copytree(WIREPLUMBER_DEFAULTS, folder, dirs_exist_ok=True)
    scripts = {
        "main.lua.d/90-enable-all.lua": 'load_module("metadata")\ndevice_defaults.enable()\n'
        'stream_defaults.enable()\nload_script("suspend-node.lua")\n',
        "bluetooth.lua.d/90-enable-all.lua": "",
    }
    for name, text in scripts.items():
        if (folder / name).exists():
            (folder / name).write_text(text)
    features = dict.fromkeys(("hardware.audio", "hardware.bluetooth", "hardware.video-capture"), "disabled")
    _write(folder / "wireplumber.conf.d/room.conf", {"wireplumber.profiles": {"main": features}})


def _write(path: Path, settings: dict[str, object]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(settings, indent=1))
