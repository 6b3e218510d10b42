"""Keeps machine code on disk, for as long as its source and its compiler stay the same."""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from echocfb.compiled.trust import doubt_about

PACKAGE = Path(__file__).parent.parent
# All that can end up in a kernel.
KERNEL_SOURCES = (
    "compiled",
    "dsp",
    "alignment",
    "combination",
    "suppression",
    "engine",
    "core",
    "limits.py",
    "pcm.py",
    "stats.py",
)
BESIDE_SOURCE = PACKAGE / "compiled" / "__pycache__"
CHECKSUM_BYTES = hashlib.sha256().digest_size
DIGEST_DIGITS = 16  # In a file's name.


@cache
def source_digest() -> str:
    digest = hashlib.sha256()
    for part in map(PACKAGE.joinpath, KERNEL_SOURCES):
        for path in sorted(part.rglob("*.py")) if part.is_dir() else [part]:
            digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def build_digest() -> str:
    """Of the source and the compiler."""
    versions = b"".join(map(_version_of, ("numba", "llvmlite")))
    return hashlib.sha256(source_digest().encode() + versions).hexdigest()


def _version_of(package: str) -> bytes:
    """Read from its file: importing numba, or even `importlib.metadata`, would slow every start."""
    if (spec := find_spec(package)) and spec.origin:
        with suppress(OSError):
            return Path(spec.origin).with_name("_version.py").read_bytes()
    return import_module(package).__version__.encode()


def checks_bounds() -> bool:
    """As numba reads its variable."""
    with suppress(ValueError):
        return bool(int(os.environ.get("NUMBA_BOUNDSCHECK", "0")))
    return False


def folders() -> list[Path]:
    """All are searched, and the first that can be written to is used."""
    chosen = [Path(folder, "echocfb") for folder in [os.environ.get("NUMBA_CACHE_DIR")] if folder]
    variable, usual = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    user_cache = Path(os.environ.get(variable) or os.path.expanduser(usual), "echocfb")
    return [*chosen, BESIDE_SOURCE, *([user_cache] if user_cache.is_absolute() else [])]


def _file_name(name: str) -> str:
    return f"{name}.{build_digest()[:DIGEST_DIGITS]}.kernel"


def _checksum(name: str, code: bytes) -> bytes:
    """It covers the name, so that one kernel cannot pass for another."""
    return hashlib.sha256(_file_name(name).encode() + code).digest()


def _open_at_once(path: str, flags: int) -> int:
    """It does not wait on a named pipe, and whatever the umask, only the owner can write a new file."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0), 0o644)


def fetch(name: str, warn: Callable[[str], None]) -> tuple[bytes, Path] | None:
    """The code and its folder. A damaged file counts as missing, and so does one that is not trusted."""
    refusals = []
    for folder in folders():
        path = folder / _file_name(name)
        with suppress(OSError), open(path, "rb", opener=_open_at_once) as file:
            if doubt := doubt_about(os.fstat(file.fileno())):
                refusals.append(f"will not run {path}, because {doubt}.")
                continue
            checksum, code = file.read(CHECKSUM_BYTES), file.read()
            if _checksum(name, code) == checksum:
                return code, folder
    for refusal in refusals:
        warn(refusal)
    return None


def can_keep() -> bool:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return True
    return False


def keep(name: str, code: bytes) -> Path | None:
    """Returns the folder, or None if there is nowhere to write."""
    for folder in folders():
        path = folder / _file_name(name)
        partial = path.with_suffix(f".{os.urandom(4).hex()}.part")  # Others may be compiling too.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with open(partial, "xb", opener=_open_at_once) as file:
                file.write(_checksum(name, code) + code)
            if doubt := doubt_about(partial.stat()):  # The drive sets owners or modes of its own.
                raise PermissionError(doubt)
            partial.replace(path)
        except OSError:
            with suppress(OSError):
                partial.unlink()
            continue
        if folder == BESIDE_SOURCE:  # The other folders may serve other installations.
            for outdated in set(folder.glob(f"{name}.{'?' * DIGEST_DIGITS}.kernel")) - {path}:
                with suppress(OSError):
                    outdated.unlink()
        return folder
    return None
