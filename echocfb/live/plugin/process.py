"""The `pipewire` process that holds the plug-in, from one microphone to the virtual one."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from echocfb.errors import EchoCfbError
from echocfb.export.pipewire import CONFIGURATION_NAME, SCRIPT_NAME
from echocfb.export.pipewire.configuration import configuration, module_arguments
from echocfb.live.devices.wiring import Wiring
from echocfb.live.ending import ExitCode, Reason
from echocfb.live.pulse import pactl
from echocfb.live.pulse.virtual_mic import SOURCE_NAME

OUTPUT_NAME = "echocfb_output"
LINK_POLL_S = 0.02
PATIENCE_S = 5.0
READ_BYTES = 65_536  # a whole pipe


class PluginProcess:
    """`folder` holds an export, whose configuration this replaces."""

    def __init__(self, folder: Path, wiring: Wiring, quantum_frames: int, mic_delay_ms: float) -> None:
        self.wiring, self.status_line = wiring, "starting"
        arguments = _arguments(wiring, quantum_frames, mic_delay_ms)
        (folder / CONFIGURATION_NAME).write_bytes(configuration(arguments))
        self._process = subprocess.Popen(
            ["/bin/sh", folder / SCRIPT_NAME],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            start_new_session=True,  # or Ctrl-C would look like its failure
        )
        assert self._process.stdout
        self._output = self._process.stdout
        os.set_blocking(self._output.fileno(), False)

    def link(self) -> None:
        """Wait for its port, which the session manager makes. An old module gives mono on two."""
        deadline_s = time.monotonic() + PATIENCE_S
        while self._process.poll() is None and time.monotonic() < deadline_s:
            ports = [port for port in _pw_link("--output") or () if port.startswith(f"{OUTPUT_NAME}:")]
            if ports and _pw_link(ports[0], f"{SOURCE_NAME}:input_MONO") is not None:
                return
            time.sleep(LINK_POLL_S)
        raise EchoCfbError("the plug-in did not start; PipeWire's own messages say why")

    def check(self) -> Reason | None:
        """Also brings `status_line` up to date."""
        with suppress(BlockingIOError):
            if lines := os.read(self._output.fileno(), READ_BYTES).decode().splitlines():
                self.status_line = lines[-1]
        if self._process.poll() is not None:
            return Reason("the plug-in has stopped", ExitCode.DEVICE_LOST)
        if self.status_line.startswith("losing audio"):  # a new module takes the quantum as it is now
            return Reason(self.status_line.replace(" |", ":"), ExitCode.DEVICE_LOST)
        return None

    def close(self) -> None:
        self._process.kill()  # the server removes all that was its own
        self._process.wait()
        self._output.close()


def _arguments(wiring: Wiring, quantum_frames: int, mic_delay_ms: float) -> dict[str, Any]:
    arguments = module_arguments(wiring.sample_rate)
    arguments["aec.args"] |= {"mic_delay_ms": mic_delay_ms, "exit_with_parent": True}
    arguments["capture.props"] |= {
        "node.force-quantum": quantum_frames,
        # No other microphone may take its place.
        "target.object": wiring.mic.device.name,
        "node.dont-reconnect": True,
        "node.dont-fallback": True,
        pactl.STREAM_TAG: pactl.stream_tag("microphone"),
    }
    arguments["sink.props"][pactl.STREAM_TAG] = pactl.stream_tag("reference")
    # The session manager would link it to the loudspeakers.
    arguments["source.props"] |= {
        "node.name": OUTPUT_NAME,
        "node.description": "Result (echocfb)",
        "media.class": "Stream/Output/Audio",
        "node.autoconnect": False,
    }
    for stream in ("capture.props", "sink.props", "source.props"):
        # Or they would get the volume and the device that the user once gave another of `pipewire`'s streams.
        arguments[stream] |= {"state.restore-props": False, "state.restore-target": False}
    return arguments


def _pw_link(*arguments: str) -> list[str] | None:
    """The lines that it prints, or None if it fails."""
    with suppress(subprocess.SubprocessError):
        answer = subprocess.run(
            ["pw-link", *arguments], capture_output=True, errors="replace", timeout=PATIENCE_S, check=True
        )
        return answer.stdout.splitlines()
    return None
