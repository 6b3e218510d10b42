"""One run with the plug-in, from building it to removing the virtual microphone."""

import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from echocfb.compiled.targets import best_cpu
from echocfb.export.pipewire import RATES, pipewire_files
from echocfb.live.devices.listing import DeviceMissingError, list_server_devices
from echocfb.live.devices.planner import Planner
from echocfb.live.devices.wiring import Wiring
from echocfb.live.ending import Ending, Reason
from echocfb.live.plugin.endpoints import PluginEndpoints
from echocfb.live.pulse import pactl, virtual_mic
from echocfb.live.reconnector import Reconnector
from echocfb.live.settings import Settings

TICK_S = 0.1


def build_plugin(settings: Settings) -> dict[str, bytes]:
    """At each start, so that it is never older than echocfb. Only the first compiles the kernel."""
    options = {name: value for name, value in settings.options.items() if name != "mic_delay_ms"}
    return pipewire_files([settings.sample_rate or RATES[0]], [best_cpu()], options)


def run_plugin(settings: Settings, report: Callable[[Wiring | None, str], None]) -> Reason:
    """Until a signal comes. `report` often gets the devices that are open, and the status line."""
    planner, ending = Planner(settings, list_server_devices), Ending()
    with suppress(DeviceMissingError, pactl.PulseError):  # what waiting cannot mend is refused now
        virtual_mic.remove_leftovers()
        planner.plan()
    files = build_plugin(settings)
    with ending.on_signals(), ExitStack() as stack:
        # Not in /tmp, which may forbid running code, and whose old files are removed.
        runtime_folder = os.environ.get("XDG_RUNTIME_DIR")
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="echocfb-", dir=runtime_folder)))
        for name, content in files.items():
            (folder / name).write_bytes(content)
        endpoints = PluginEndpoints(settings, folder.absolute(), settings.sample_rate or RATES[0])
        reconnector = Reconnector(settings, planner, endpoints, ending)
        for close in (endpoints.withdraw_mic, endpoints.disconnect, reconnector.close):
            stack.callback(close)
        while (reason := ending.reason) is None:
            reconnector.poll()
            process = endpoints.process
            report(
                endpoints.wiring, process.status_line if process else " | ".join(reconnector.absence or ())
            )
            time.sleep(TICK_S)
    return reason
