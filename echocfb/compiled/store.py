"""Keeps machine code on disk, for as long as the source that it was built from stays the same."""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
# All that can end up in a kernel.
KERNEL_SOURCES = (
    "compiled",
    "dsp",
    "alignment",
    "combination",
    "suppression",
    "engine",
    "limits.py",
    "pcm.py",
    "stats.py",
)
BESIDE_SOURCE = PACKAGE / "compiled" / "__pycache__"
CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def source_digest() -> str:
    digest = hashlib.sha256()
    for part in map(PACKAGE.joinpath, KERNEL_SOURCES):
        for path in sorted(part.rglob("*.py")) if part.is_dir() else [part]:
            digest.update(path.read_bytes())
    return digest.hexdigest()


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
    return f"{name}.{source_digest()[:16]}.kernel"


def fetch(name: str) -> tuple[bytes, Path] | None:
    """The code and its folder. A damaged file counts as missing: running it could crash."""
    for folder in folders():
        with suppress(OSError):
            stored = (folder / _file_name(name)).read_bytes()
            checksum, code = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                return code, folder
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
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(path)
        except OSError:
            with suppress(OSError):
                partial.unlink()
            continue
        if folder == BESIDE_SOURCE:  # The other folders may serve other installations.
            for outdated in set(folder.glob(f"{name}.*.kernel")) - {path}:
                with suppress(OSError):
                    outdated.unlink()
        return folder
    return None
