"""What `echocfb live` tells its user."""

import os
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from echocfb.live.devices.wiring import Wiring
from echocfb.live.pulse.virtual_mic import SOURCE_DESCRIPTION
from echocfb.live.service.status_file import StatusFile
from echocfb.live.session import Outcome, Session
from echocfb.live.settings import Settings
from echocfb.live.status import Status

LOG_INTERVAL_S = 10.0  # between status lines when they go to a file or a pipe
LASTING_LOG_INTERVAL_S = 600.0  # with --keep-running, whose log may grow for months
USUAL_COLUMNS = 80
ADVICE = {
    "silent reference": "nothing is playing, or it plays on a device that is not the reference",
    "no echo found": "the microphone does not hear the reference: headphones, or a wrong device",
    "reference late": (
        "the reference arrives after its echo; use --play or a loopback with less delay, "
        "or hold the microphone back with --mic-delay-ms (mic_delay_ms in Python)"
    ),
    "voice in reference": (
        "the reference also holds the local voice, which is kept; "
        "turn off microphone monitoring, or take the reference from the far end alone"
    ),
    "same signal": "the reference is the microphone or its neighbour, so nothing is removed; choose another",
    "echo passing": (
        "much of the echo is not removed; leave --delay-ms, --tail-ms and --components unset, "
        "and play through one loudspeaker"
    ),
    "clipping": "lower the microphone's gain or the loudspeaker's volume",
}


def say(text: str, end: str = "\n") -> None:
    with suppress(OSError):  # a closed terminal must not keep the files from being completed
        print(text, end=end, file=sys.stderr, flush=True)


def describe_wiring(wiring: Wiring, sample_rate: int) -> str:
    if wiring.speaker:
        reference = f"played on '{wiring.speaker.name}'"
    elif wiring.loopback:
        reference = f"from '{wiring.loopback.device.name}'"
    else:
        reference = "on its channel " + ", ".join(str(column + 1) for column in wiring.reference_columns)
    return f"Microphone '{wiring.mic.device.name}', reference {reference}, at {sample_rate} Hz."


def status_line(status: Status, width: int = sys.maxsize) -> str:
    """With units if there is room for them."""
    if status.absence:
        return " | ".join(status.absence)[:width]
    state, erle_db, delay_ms = status.stats.status, status.stats.erle_db, status.stats.delay_ms
    erle, delay = f"ERLE {erle_db:.0f}", "delay ?" if delay_ms is None else f"delay {delay_ms:.0f}"
    levels = f"mic {status.mic_dbfs:.0f} ref {status.reference_dbfs:.0f} out {status.output_dbfs:.0f}"
    load = f"load {status.load:.0%}"
    line = f"{state} | {erle} dB, {delay} ms | {levels} dBFS | {load}, dropouts {status.dropouts}"
    if len(line) > width:
        line = f"{state} {erle} {delay} {levels} {load} drops {status.dropouts}"
    return line[:width]


def _terminal_columns() -> int:
    with suppress(OSError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or USUAL_COLUMNS
    return USUAL_COLUMNS


class StatusDisplay:
    """Plain text, since a rendering library would hold the interpreter's lock for most of a block."""

    def __init__(self, log_interval_s: float = LOG_INTERVAL_S) -> None:
        self._log_interval_s = log_interval_s
        self._is_terminal = sys.stderr.isatty()
        self._shown_width = 0
        self._next_log_s = 0.0
        self._state = ""
        self._advised: set[str] = set()

    def show(self, status: Status) -> None:
        state = status_line(status) if status.absence else status.stats.status
        if state in ADVICE and state not in self._advised:
            self._advised.add(state)
            self.clear()
            say(f"{state.capitalize()}: {ADVICE[state]}.")
        if self._is_terminal:
            line = status_line(status, _terminal_columns() - 1)
            say("\r" + line.ljust(self._shown_width), end="")
            self._shown_width = len(line)
        elif state != self._state or status.seconds >= self._next_log_s:
            self._next_log_s = status.seconds + self._log_interval_s
            say(f"{status.seconds:.0f} s: {status_line(status)}")
        self._state = state

    def clear(self) -> None:
        if self._shown_width:
            say("\r" + " " * self._shown_width + "\r", end="")
            self._shown_width = 0


class RunReport:
    """Names the devices whenever they change, and shows the status here and to `echocfb service status`."""

    def __init__(self, session: Session, settings: Settings) -> None:
        self._session, self._devices = session, ""
        self._display = StatusDisplay(LASTING_LOG_INTERVAL_S if settings.keep_running else LOG_INTERVAL_S)
        self._status_file = StatusFile() if settings.keep_running and settings.virtual_mic else None
        self._name_devices()
        if settings.virtual_mic:
            say(f"Select '{SOURCE_DESCRIPTION}' in your call program.")

    def show(self, status: Status) -> None:
        self._name_devices()
        self._display.show(status)
        if self._status_file:
            self._status_file.write([*([] if status.absence else [self._devices]), status_line(status)])

    def close(self) -> None:
        self._display.clear()
        if self._status_file:
            self._status_file.close()

    def _name_devices(self) -> None:
        wiring, sample_rate = self._session.wiring, self._session.path.sample_rate
        if wiring and self._devices != (devices := describe_wiring(wiring, sample_rate)):
            self._devices = devices
            self._display.clear()
            say(devices)


class PluginReport:
    """Logs the devices and the state whenever they change, and keeps `echocfb service status` up to date."""

    def __init__(self) -> None:
        self._status_file, self._devices, self._state = StatusFile(), "", ""
        self._advice = dict(ADVICE)  # each is given once
        say(f"Select '{SOURCE_DESCRIPTION}' in your call program.")

    def show(self, wiring: Wiring | None, line: str) -> None:
        devices = (
            f"Microphone '{wiring.mic.device.name}', in PipeWire's graph at {wiring.sample_rate} Hz."
            if wiring
            else ""
        )
        if devices not in ("", self._devices):
            say(devices)
        state = line.partition(" | ")[0] if wiring else line
        if state != self._state:
            say(line)
        if advice := self._advice.pop(state, None):
            say(f"{state.capitalize()}: {advice}.")
        self._devices, self._state = devices, state
        self._status_file.write([devices, line] if wiring else [line])

    def close(self) -> None:
        self._status_file.close()


def last_line(outcome: Outcome) -> str:
    status, text = outcome.status, outcome.reason.text
    return (
        f"{text[0].upper()}{text[1:]} (after {status.seconds:.1f} s: {status.stats.status}, "
        f"ERLE {status.stats.erle_db:.0f} dB, dropouts {status.dropouts})."
    )


def summary(session: Session, outcome: Outcome) -> dict[str, Any]:
    callback = outcome.callbacks
    return {
        "format_version": 1,
        "reason": outcome.reason.text,
        "seconds": outcome.status.seconds,
        "sample_rate": session.path.sample_rate,
        "latency_samples": session.path.canceller.latency_samples,
        **asdict(outcome.status.stats),
        "dropouts": outcome.status.dropouts,
        "callback_median_ms": 1000 * callback.quantile_s(0.5),
        "callback_p999_ms": 1000 * callback.quantile_s(0.999),
        "callback_worst_ms": 1000 * callback.worst_s,
    }
