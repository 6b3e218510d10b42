"""`--host ladspa`: the C library behind plugin.c, as one shared library."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from echocfb.errors import EchoCfbError
from echocfb.export.library import library_files
from echocfb.export.linker import linked_plugin, require_plugin_target
from echocfb.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

DEFAULT_RATES = (8000, 16000, 22050, 24000, 32000, 44100, 48000)
SYSTEM_INCLUDES = ("/usr/local/include", "/usr/include")


def ladspa_files(
    rates: Sequence[int], target: str, cpus: Sequence[str], options: dict[str, Any]
) -> dict[str, bytes]:
    if "strength" in options:  # LADSPA can state only a few values as a control's default.
        raise EchoCfbError("--strength does not apply to --host ladspa: set the plug-in's control")
    require_plugin_target(target)
    rates = sorted(set(rates or DEFAULT_RATES))
    glue = {
        "ladspa.h": ladspa_header().read_bytes(),
        "plugin.c": Path(__file__).with_name("plugin.c").read_bytes(),
        "plugin_settings.h": _settings(
            rates, options["mic_channels"], options["reference_channels"]
        ).encode(),
    }
    files = glue | library_files(rates, target, cpus, options)
    # Python would take a file named echocfb.so for this package.
    return {"echocfb_ladspa.so": linked_plugin(files, target, ["ladspa_descriptor"])}


def ladspa_header() -> Path:
    """It is the same for every target, so it is copied, and the system's other headers stay out."""
    for folder in (*os.environ.get("CPATH", "").split(os.pathsep), *SYSTEM_INCLUDES):
        if folder and (path := Path(folder, "ladspa.h")).is_file():
            return path
    raise EchoCfbError(
        "this host needs ladspa.h. Run: sudo apt-get install ladspa-sdk (on Fedora it is ladspa-devel), "
        "or name the header's folder in CPATH"
    )


def _settings(rates: Sequence[int], mics: int, references: int) -> str:
    names = [
        f'"{kind} {channel + 1}"' if count > 1 else f'"{kind}"'
        for kind, count in (("Microphone", mics), ("Reference", references), ("Output", mics))
        for channel in range(count)
    ]
    macros = {
        "AUDIO_PORT_NAMES": ", ".join(names),
        "IS_EXPORTED(rate)": f"({' || '.join(f'(rate) == {rate}' for rate in rates)})",
        "RATES": f'"{", ".join(map(str, rates))}"',
        "RATE_RANGE": f'"{MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE}"',
    }
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())
