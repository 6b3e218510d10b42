"""Loads PortAudio, which only the live commands need."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import NamedTuple

from echocfb.errors import EchoCfbError


class Packages(NamedTuple):
    install: str
    portaudio: str
    pulse_plugin: str  # ALSA's, through which PortAudio reaches a Pulse server
    pactl: str


LINUX_PACKAGES = {
    "apt-get": Packages("sudo apt-get install", "libportaudio2", "libasound2-plugins", "pulseaudio-utils"),
    "dnf": Packages("sudo dnf install", "portaudio", "alsa-plugins-pulseaudio", "pulseaudio-utils"),
    "pacman": Packages("sudo pacman -S", "portaudio", "pulseaudio-alsa", "libpulse"),
    "zypper": Packages("sudo zypper install", "libportaudio2", "alsa-plugins-pulse", "pulseaudio-utils"),
    "apk": Packages("sudo apk add", "portaudio", "alsa-plugins-pulse", "pulseaudio-utils"),
}


def linux_packages() -> Packages:
    return LINUX_PACKAGES[next(filter(shutil.which, LINUX_PACKAGES), "apt-get")]


def install_command() -> str:
    """The command that installs the audio libraries on this platform."""
    if sys.platform == "darwin":
        return "brew install portaudio"
    if sys.platform == "win32":
        return "pip install --force-reinstall sounddevice"  # its Windows wheel carries PortAudio
    return " ".join(linux_packages())


def load_sounddevice() -> ModuleType:
    try:
        import sounddevice
    except OSError as error:
        raise EchoCfbError(f"PortAudio is missing. Install it with: {install_command()}") from error
    except Exception as error:
        if type(error).__name__ != "PortAudioError":  # the class is lost with the module that failed to load
            raise
        raise _cannot_start(error) from error
    return sounddevice


def rescan_devices() -> None:
    """PortAudio lists the devices only when it starts. No stream may be open."""
    sounddevice = load_sounddevice()
    with suppress(sounddevice.PortAudioError):  # the last start may have failed
        sounddevice._terminate()
    try:
        sounddevice._initialize()
    except sounddevice.PortAudioError as error:
        raise _cannot_start(error) from error


def _cannot_start(error: Exception) -> EchoCfbError:
    return EchoCfbError(f"PortAudio cannot start: {' '.join(str(error).split())}")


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
