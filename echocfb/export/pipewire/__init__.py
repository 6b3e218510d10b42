"""A plug-in for PipeWire's echo-cancel module, with the configuration and the script that load it."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from echocfb.errors import EchoCfbError
from echocfb.export.linker import linked_plugin, require_linker, require_plugin_target
from echocfb.export.pipewire.configuration import LIBRARY_NAME, configuration, module_arguments
from echocfb.export.platforms import own_target

SOURCES = Path(__file__).parent
CONFIGURATION_NAME, SCRIPT_NAME = "echocfb.conf", "start.sh"
INCLUDE_FOLDERS = ("/usr/local/include", "/usr/include")
# Those that sound cards run at, the usual one first. The module loses audio at any rate but the graph's.
RATES = (48_000, 44_100)


def pipewire_files(rates: Sequence[int], cpus: Sequence[str], options: dict[str, Any]) -> dict[str, bytes]:
    """By name. They work in any folder. The configuration has the first of `rates`."""
    from echocfb.export.library import library_files

    rates, options = rates or RATES[:1], {"mic_channels": 1, "reference_channels": 2} | options
    if others := [rate for rate in rates if rate not in RATES]:
        raise EchoCfbError(f"the plug-in runs at PipeWire's own rate, 48000 or 44100 Hz, not at {others[0]}")
    require_tools()
    sources = library_files(rates, own_target(), cpus, options)
    sources |= {name: (SOURCES / name).read_bytes() for name in ("plugin.c", "status.h")}
    flags = ["-isystem", os.fspath(spa_headers())]
    arguments = module_arguments(rates[0], options["mic_channels"], options["reference_channels"])
    return {
        f"{LIBRARY_NAME}.so": linked_plugin(sources, own_target(), ["spa_handle_factory_enum"], flags),
        CONFIGURATION_NAME: configuration(arguments),
        SCRIPT_NAME: (SOURCES / SCRIPT_NAME).read_bytes(),
    }


def require_tools() -> None:
    """Call before the wait for the kernel's compiler."""
    if sys.platform != "linux":
        raise EchoCfbError("PipeWire's plug-in is built on the Linux machine that is to run it")
    require_plugin_target(own_target())
    require_linker()
    spa_headers()


def spa_headers() -> Path:
    """CPATH names further include folders, as it does for any C compiler."""
    for folder in filter(None, [*os.environ.get("CPATH", "").split(os.pathsep), *INCLUDE_FOLDERS]):
        if Path(folder, "spa-0.2/spa/interfaces/audio/aec.h").exists():
            return Path(folder, "spa-0.2").absolute()
    raise EchoCfbError(
        "PipeWire's headers are missing. On Debian and Ubuntu, run: sudo apt-get install libspa-0.2-dev "
        "(Fedora has them in pipewire-devel, and Arch in libpipewire)"
    )
