"""Loads PortAudio, which only the live commands need."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from echocfb.errors import EchoCfbError

# PortAudio, and the ALSA plugin and `pactl` through which it reaches a Pulse server.
LINUX_INSTALL_COMMANDS = {
    "apt-get": "sudo apt-get install libportaudio2 libasound2-plugins pulseaudio-utils",
    "dnf": "sudo dnf install portaudio alsa-plugins-pulseaudio pulseaudio-utils",
    "pacman": "sudo pacman -S portaudio pulseaudio-alsa libpulse",
    "zypper": "sudo zypper install libportaudio2 alsa-plugins-pulse pulseaudio-utils",
    "apk": "sudo apk add portaudio alsa-plugins-pulse pulseaudio-utils",
}


def install_command() -> str:
    """The command that installs the audio libraries on this platform."""
    if sys.platform == "darwin":
        return "brew install portaudio"
    if sys.platform == "win32":
        return "pip install --force-reinstall sounddevice"  # its Windows wheel carries PortAudio
    return LINUX_INSTALL_COMMANDS[next(filter(shutil.which, LINUX_INSTALL_COMMANDS), "apt-get")]


def load_sounddevice() -> ModuleType:
    try:
        import sounddevice
    except OSError as error:
        raise EchoCfbError(f"PortAudio is missing. Install it with: {install_command()}") from error
    return sounddevice


@contextmanager
def native_messages_silenced() -> Iterator[None]:
    """Hide the source lines that ALSA and PortAudio print at each dropout, but not Python's own stderr."""
    python_stderr = sys.stderr
    if python_stderr is not sys.__stderr__ or python_stderr is None:
        yield
        return
    with (
        open(os.dup(2), "w", buffering=1, encoding=python_stderr.encoding, errors="replace") as terminal,
        open(os.devnull, "w") as nowhere,
    ):
        os.dup2(nowhere.fileno(), 2)
        sys.stderr = terminal
        try:
            yield
        finally:
            sys.stderr = python_stderr
            os.dup2(terminal.fileno(), 2)
