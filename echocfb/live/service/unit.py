"""Writes, starts and removes the systemd user unit."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import replacing

NAME = "echocfb.service"
LIVE_FLAGS = ("--virtual-mic", "--keep-running", "--on-demand")
SYSTEMCTL_TIMEOUT_S = 30.0
PLAIN_WORD = re.compile(r"[\w/.=:+-]+")
TEMPLATE = """\
[Unit]
Description=Echo-free microphone (echocfb)
After=pipewire-pulse.service pulseaudio.service

[Service]
ExecStart={command}
SyslogIdentifier=echocfb
# echocfb removes its devices through pactl, which must outlive the signal.
KillMode=mixed
SuccessExitStatus=130 143
Restart=on-failure
RestartSec=2
# A wrong setting stays wrong.
RestartPreventExitStatus=1 2

[Install]
WantedBy=default.target
"""


def unit_path() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "systemd", "user", NAME)


def unit_text(flags: Sequence[str]) -> str:
    # -P: a folder named echocfb in the home folder must not be imported instead.
    words = [sys.executable, "-P", "-m", "echocfb", "live", *LIVE_FLAGS, *flags]
    if not PLAIN_WORD.fullmatch(sys.executable):  # systemd refuses quotes and the like in a program's path
        words = ["/bin/sh", "-c", 'exec "$0" "$@"', *words]
    body = TEMPLATE.format(command=" ".join(map(_quoted, words)))
    return f"{_heading(body.encode())}\n{body}"


def _heading(body: bytes) -> str:
    """Its checksum shows whether the unit has been edited."""
    return f"# Written by `echocfb service install`. Checksum: {zlib.crc32(body):08x}"


def _quoted(word: str) -> str:
    """By the rules of systemd.syntax and systemd.service, which are not the shell's."""
    if PLAIN_WORD.fullmatch(word):
        return word
    escaped = (
        letter
        if letter.isprintable() and letter not in '"\\'
        else "".join(f"\\x{byte:02x}" for byte in os.fsencode(letter))
        for letter in word.replace("%", "%%").replace("$", "$$")
    )
    return f'"{"".join(escaped)}"'


def install(flags: Sequence[str], force: bool) -> None:
    """Also starts it, now and at each login. If any step fails, all is put back as it was."""
    path = _own_path(force)
    _require_manager(flags)
    path.parent.mkdir(parents=True, exist_ok=True)
    earlier = path.read_bytes() if path.exists() else None
    was_enabled, was_active = _property("UnitFileState") == "enabled", state() == "active"
    _write(path, unit_text(flags).encode())
    try:
        _systemctl("daemon-reload")
        _systemctl("enable", NAME)
        _systemctl("restart", NAME)
    except BaseException:
        if not was_enabled:
            with suppress(EchoCfbError):
                _systemctl("disable", "--now", NAME)
        if earlier is None:
            path.unlink()
        else:
            _write(path, earlier)
        with suppress(EchoCfbError):
            _systemctl("daemon-reload")
            if was_active:
                _systemctl("restart", NAME)
        raise


def remove(force: bool) -> bool:
    """Whether there was a unit."""
    if not (path := _own_path(force)).exists():
        return False
    _systemctl("disable", "--now", NAME)
    path.unlink()
    _systemctl("daemon-reload")
    return True


def state() -> str:
    """In systemd's words, such as "active" or "failed"."""
    return _property("ActiveState")


def _property(name: str) -> str:
    return _systemctl("show", f"--property={name}", "--value", NAME)


def _write(path: Path, text: bytes) -> None:
    with replacing(path) as file:
        file.write(text)


def _own_path(force: bool) -> Path:
    path = unit_path()
    if path.exists() and not force:
        heading, _, body = (text := path.read_bytes()).partition(b"\n")
        # An empty file holds nothing to lose, but a link to /dev/null is how users mask a unit.
        if heading != _heading(body).encode() and (text or path.is_symlink()):
            raise EchoCfbError(
                f"{path} was edited, or not written by this version of echocfb, so it is left alone; "
                "add --force to lose what it holds"
            )
    return path


def _require_manager(flags: Sequence[str]) -> None:
    try:
        _systemctl("daemon-reload")
    except EchoCfbError as error:
        command = shlex.join(["echocfb", "live", *LIVE_FLAGS, *flags])
        raise EchoCfbError(f"{error}. Without systemd, have your desktop start this: {command}") from error


def _systemctl(*arguments: str) -> str:
    if not shutil.which("systemctl"):
        raise EchoCfbError("systemctl is missing")
    command = ["systemctl", "--user", *arguments]
    try:
        answer = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=SYSTEMCTL_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired as error:
        raise EchoCfbError(f"`{' '.join(command)}` did not end within {SYSTEMCTL_TIMEOUT_S:g} s") from error
    if answer.returncode:
        raise EchoCfbError(f"`{' '.join(command)}` failed: {' '.join(answer.stderr.split())}")
    return answer.stdout.strip()
