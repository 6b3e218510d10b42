"""Passes the status line from a virtual microphone that keeps running to `echocfb service status`."""

import os
from contextlib import suppress
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import replacing


def _path() -> Path | None:
    """The user's runtime folder is in memory, and is emptied at logout."""
    folder = os.environ.get("XDG_RUNTIME_DIR")
    return Path(folder, "echocfb.status") if folder else None


class StatusFile:
    """A file that cannot be written never stops the microphone."""

    def __init__(self) -> None:
        self._path, self._text = _path(), ""

    def write(self, lines: list[str]) -> None:
        text = "\n".join([str(os.getpid()), *lines])
        if self._path and text != self._text:
            with suppress(EchoCfbError):
                with replacing(self._path) as file:
                    file.write(text.encode())
                self._text = text

    def close(self) -> None:
        if self._path and self._text:
            with suppress(OSError):
                self._path.unlink()


def read_status() -> list[str]:
    """No lines if no such run is alive."""
    with suppress(OSError, ValueError):
        if path := _path():
            process_id, *lines = path.read_text("utf-8").splitlines()
            os.kill(int(process_id), 0)  # sends nothing, and fails if the run was killed
            return lines
    return []
