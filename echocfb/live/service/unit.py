"""Writes, starts and removes the systemd user unit."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from echocfb.errors import EchoCfbError

NAME = "echocfb.service"
LIVE_FLAGS = ("--virtual-mic", "--keep-running", "--on-demand")
SYSTEMCTL_TIMEOUT_S = 30.0
HEADING = "# Written by `echocfb service install`, which replaces it."
TEMPLATE = """\
{heading}
[Unit]
Description=Echo-free microphone (echocfb)
After=pipewire-pulse.service pulseaudio.service

[Service]
ExecStart={command}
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
    arguments = ["-P", "-m", "echocfb", "live", *LIVE_FLAGS, *flags]
    words = [sys.executable, *(argument.replace("$", "$$") for argument in arguments)]
    return TEMPLATE.format(heading=HEADING, command=" ".join(map(_quoted, words)))


def _quoted(word: str) -> str:
    """By the rules of systemd.syntax, which are not the shell's."""
    word = word.replace("%", "%%")
    if re.fullmatch(r"[\w%/.=:+-]+", word):
        return word
    return '"' + re.sub(r'["\\\x00-\x1f]', lambda found: f"\\x{ord(found[0]):02x}", word) + '"'


def install(flags: Sequence[str]) -> None:
    """Also starts it, now and at each login."""
    path = _own_path()
    _require_manager(flags)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(unit_text(flags), "utf-8")
    _systemctl("daemon-reload")
    _systemctl("enable", NAME)
    _systemctl("restart", NAME)


def remove() -> bool:
    """Whether there was a unit."""
    if not (path := _own_path()).exists():
        return False
    _systemctl("disable", "--now", NAME)
    path.unlink()
    _systemctl("daemon-reload")
    return True


def state() -> str:
    """In systemd's words, such as "active" or "failed"."""
    return _systemctl("show", "--property=ActiveState", "--value", NAME)


def _own_path() -> Path:
    path = unit_path()
    if path.exists() and not path.read_text("utf-8", "replace").startswith(HEADING):
        raise EchoCfbError(f"{path} was not written by echocfb, so it is left alone; move it away first")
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
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=SYSTEMCTL_TIMEOUT_S
        )
    except subprocess.TimeoutExpired as error:
        raise EchoCfbError(f"`{' '.join(command)}` did not end within {SYSTEMCTL_TIMEOUT_S:g} s") from error
    if answer.returncode:
        raise EchoCfbError(f"`{' '.join(command)}` failed: {' '.join(answer.stderr.split())}")
    return answer.stdout.strip()
