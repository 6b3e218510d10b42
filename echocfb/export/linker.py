"""Compiles and links a host's glue with the C library. Zig does that for every target, and is a wheel."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from echocfb.errors import EchoCfbError

# By target. glibc 2.17 is from 2012, and its first release for ARM64. The glue gets the kernel's guards.
_PLUGIN_SYSTEMS = {
    "x86_64-linux": ["-target", "x86_64-linux-gnu.2.17", "-fcf-protection"],
    "arm64-linux": ["-target", "aarch64-linux-gnu.2.17", "-mbranch-protection=standard"],
}


def require_linker() -> None:
    """Call before the wait for the kernel's compiler."""
    if find_spec("ziglang") is None:
        raise EchoCfbError('this host needs a linker. In echocfb\'s folder, run: pip install ".[export]"')


def require_plugin_target(target: str) -> None:
    """Call before the wait for the kernel's compiler."""
    if target not in _PLUGIN_SYSTEMS:
        raise EchoCfbError(f"plug-ins are built for {' and '.join(_PLUGIN_SYSTEMS)}, not for {target}")


def linked_plugin(
    files: dict[str, bytes], target: str, symbols: Sequence[str], flags: Sequence[str] = ()
) -> bytes:
    """A shared library for Linux that shows its host nothing but `symbols`."""
    require_plugin_target(target)
    script = f"{{ global: {'; '.join(symbols)}; local: *; }};"
    # No symbol is left to be looked up at its first call, which may be in a real-time thread.
    linking = ["-shared", "-s", "-Wl,--version-script=exported.map,-z,now,-z,defs", "-lm"]
    compiling = [*_PLUGIN_SYSTEMS[target], "-O2", "-fPIC"]
    return linked(files | {"exported.map": script.encode()}, [*compiling, *linking, *flags])


def linked(files: dict[str, bytes], flags: Sequence[str]) -> bytes:
    """What the C sources and the objects among `files` make together."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        inputs = [name for name in files if name.endswith((".c", ".o"))]
        command = [sys.executable, "-m", "ziglang", "cc", *flags, *inputs, "-o", "linked"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if result.returncode:
            raise EchoCfbError(f"the linker failed: {result.stderr.strip()}")
        return Path(folder, "linked").read_bytes()
