"""Talks to PulseAudio, or to PipeWire's Pulse server, through `pactl`.

PortAudio shows such a server as one ALSA device, `pulse`. Its sources, monitors and sinks are found here.
"""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from echocfb.errors import EchoCfbError

ANSWER_TIMEOUT_S = 5.0
EVENTS_READ_BYTES = 65_536  # a whole pipe, so that a burst of events is one change
STREAM_TAG = "echocfb.stream"  # a property on each of our streams: "<process id>-<role>"


class PulseError(EchoCfbError):
    """The server is absent, or refused."""


def pactl(*arguments: str) -> str:
    try:
        answer = subprocess.run(
            ["pactl", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            env=_in_english(),
            timeout=ANSWER_TIMEOUT_S,
            start_new_session=True,  # Ctrl-C must not cut a clean-up short
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise PulseError(f"pactl failed: {error}") from error
    if answer.returncode:
        reason = answer.stderr.strip().partition("\n")[0]
        raise PulseError(f"pactl {arguments[0]} failed: {reason}")
    return answer.stdout


@contextmanager
def subscription() -> Iterator[Iterator[None]]:
    """An iterator that waits for changes to the server's devices or streams, and ends with this block."""
    quiet: dict[str, Any] = {
        "stdin": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "start_new_session": True,
    }
    listener = subprocess.Popen(["pactl", "subscribe"], stdout=subprocess.PIPE, env=_in_english(), **quiet)

    def changes() -> Iterator[None]:
        assert listener.stdout
        with listener.stdout as pipe:
            while events := os.read(pipe.fileno(), EVENTS_READ_BYTES):
                if re.search(rb"on (source|sink|server)", events):  # not clients: each pactl call is one
                    yield

    try:
        yield changes()
    finally:
        listener.kill()
        listener.wait()


def _in_english() -> dict[str, str]:
    return os.environ | {"LC_ALL": "C"}  # the field names are translated otherwise


def is_running() -> bool:
    try:
        pactl("info")
    except PulseError:
        return False
    return True


def is_pipewire() -> bool:
    return re.search(r"^Server Name: .*PipeWire", pactl("info"), re.MULTILINE) is not None


def default_name(kind: str) -> str:
    """The name of the default "source" or "sink"."""
    found = re.search(rf"^Default {kind.title()}: (.*)$", pactl("info"), re.MULTILINE)
    return found[1] if found else ""


def listing(kind: str) -> list[dict[str, str]]:
    """The fields and properties of all "sources", "sinks", "source-outputs" or "sink-inputs"."""
    entries: list[dict[str, str]] = []
    for line in pactl("list", kind).split("\n"):
        if heading := re.fullmatch(r"\w[\w ]* #(\d+)", line):
            entries.append({"Index": heading[1]})
        elif entries and (field := re.fullmatch(r'\t(\w[\w ]*): (.*)|\t\t(\S+) = "(.*)"', line)):
            entries[-1][field[1] or field[3]] = field[2] or field[4] or ""
    return entries


def short_listing(kind: str) -> list[list[str]]:
    """The fields of each line: an index, a name, then the details. Any of them may hold spaces."""
    return [line.split("\t") for line in pactl("list", "short", kind).split("\n") if re.match(r"\d+\t", line)]


def stream_tag(role: str) -> str:
    return f"{os.getpid()}-{role}"


@contextmanager
def routed_to(name: str, role: str, *, may_move: bool = False) -> Iterator[None]:
    """Connect the stream that is opened meanwhile to this source or sink, tagged with its role."""
    properties = ["application.name=echocfb", f"{STREAM_TAG}={stream_tag(role)}"]
    if not may_move:
        properties.append("node.dont-move=true")  # only PipeWire with WirePlumber 0.5 or later heeds it
    routing = {"PULSE_SOURCE": name, "PULSE_SINK": name, "PULSE_PROP_OVERRIDE": " ".join(properties)}
    before = {key: os.environ[key] for key in routing if key in os.environ}
    os.environ.update(routing)
    try:
        yield
    finally:
        for key in routing:
            del os.environ[key]
        os.environ.update(before)
