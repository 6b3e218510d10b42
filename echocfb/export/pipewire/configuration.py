"""Configures a `pipewire` process that holds only the echo-cancel module, and is a client of the server."""

import json
from typing import Any

LIBRARY_NAME = "libspa-aec-echocfb"
SOURCE_NAME, SOURCE_DESCRIPTION = "echocfb_mic", "Echo-free microphone (echocfb)"
# PipeWire loses each cycle that it cannot finish in time, which lets echo through. At 256 that is frequent.
QUANTUM_FRAMES = 512
LOUDSPEAKERS = {  # by their count
    2: "FL FR",
    3: "FL FR LFE",
    4: "FL FR RL RR",
    5: "FL FR FC RL RR",
    6: "FL FR FC LFE RL RR",
    7: "FL FR FC RL RR SL SR",
    8: "FL FR FC LFE RL RR SL SR",
}


def module_arguments(sample_rate: int, mic_channels: int = 1, reference_channels: int = 2) -> dict[str, Any]:
    """For a microphone that follows the default input and the default output."""
    mic = {1: ["MONO"], 2: ["FL", "FR"]}.get(mic_channels) or [f"AUX{n}" for n in range(mic_channels)]
    # Never mono, since two loudspeakers reach the microphone by two paths.
    reference = LOUDSPEAKERS[max(2, reference_channels)].split()
    return {
        "library.name": LIBRARY_NAME,
        "aec.args": {"mono": mic_channels == 1, "print_status": True, "exit_with_module": True},
        "monitor.mode": True,  # so programs play on the real output
        "audio.rate": sample_rate,
        "audio.position": reference,  # before 0.3.69, the other streams must have as many
        "capture.props": {
            "node.name": "echocfb_capture",
            "node.description": "Microphone (echocfb)",
            "audio.position": mic,
            # The module takes one block in each cycle, and sizes its blocks by the first.
            "node.force-quantum": QUANTUM_FRAMES,
            "node.force-rate": sample_rate,
        },
        "sink.props": {
            "node.name": "echocfb_reference",
            "node.description": "Reference (echocfb)",
            "audio.position": reference,
        },
        "source.props": {
            "node.name": SOURCE_NAME,
            "node.description": SOURCE_DESCRIPTION,
            "audio.position": mic,
            "priority.session": 0,  # or it might become the default input unasked
        },
    }


def configuration(arguments: dict[str, Any]) -> bytes:
    """PipeWire's own format is a superset of JSON."""
    settings = {
        "context.spa-libs": {
            "audio.convert.*": "audioconvert/libspa-audioconvert",
            "support.*": "support/libspa-support",
        },
        "context.modules": [
            {"name": "libpipewire-module-rt", "args": {"nice.level": -11}, "flags": ["ifexists", "nofail"]},
            *(
                {"name": f"libpipewire-module-{name}"}
                for name in ("protocol-native", "client-node", "adapter")
            ),
            {"name": "libpipewire-module-echo-cancel", "args": arguments},
        ],
    }
    return f"{json.dumps(settings, indent=2, ensure_ascii=False)}\n".encode()
