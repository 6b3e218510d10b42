"""Compiles and links a host's glue with the C library. Zig does that for every target, and is a wheel."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from echocfb.errors import EchoCfbError


def require_linker() -> None:
    """Call before the wait for the kernel's compiler."""
    if find_spec("ziglang") is None:
        raise EchoCfbError('this host needs a linker. In echocfb\'s folder, run: pip install ".[export]"')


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
