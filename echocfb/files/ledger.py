"""Remembers, in each folder, the files that echocfb wrote there under names of its own choosing.

A line holds a name and a digest. So a folder may be copied, and an edit shows even if it keeps size and time.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from echocfb.files.paths import AnyPath

LEDGER_NAME = ".echocfb-written.jsonl"
FORMAT_VERSION = 1
NO_LINKS = getattr(os, "O_NOFOLLOW", 0)  # a link under the ledger's name leads to a file that is not ours


def is_listed(path: AnyPath) -> bool:
    """Whether echocfb ever wrote a file of that name."""
    return _line(path, "").removesuffix(b'"}') in _lines(path)


def is_as_written(path: AnyPath) -> bool:
    try:
        return os.path.isfile(path) and is_listed(path) and _line(path, _digest(path)) in _lines(path)
    except OSError:
        return False


def record(path: AnyPath, content: AnyPath) -> None:
    """Note that `path` holds what the file `content` does, or is about to. Earlier lines stay valid."""
    line, ledger = _line(path, _digest(content)), _ledger_of(path)
    if line not in _lines(path):
        with suppress(OSError):  # whoever may write in the folder, as a cluster's workers do, may add a line
            ledger.touch(exist_ok=False)
            ledger.chmod(ledger.parent.stat().st_mode & 0o666)
        with open(os.open(ledger, os.O_WRONLY | os.O_APPEND | os.O_CREAT | NO_LINKS, 0o666), "ab") as file:
            file.write(b"\n" + line)  # clear of a torn line


def _ledger_of(path: AnyPath) -> Path:
    return Path(os.path.realpath(path)).with_name(LEDGER_NAME)


def _lines(path: AnyPath) -> bytes:
    """Searched and not parsed, since a batch asks once for each of thousands of files."""
    try:
        return _ledger_of(path).read_bytes()
    except OSError:
        return b""


def _line(path: AnyPath, digest: str) -> bytes:
    name = os.path.basename(os.path.realpath(path))
    return json.dumps({"format_version": FORMAT_VERSION, "name": name, "sha256": digest}).encode()


def _digest(path: AnyPath) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
