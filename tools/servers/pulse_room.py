"""A private PulseAudio or PipeWire server with a simulated room, for the live tests and measurements.

    speaker -> room response -> air -> microphone
                   local talker --^

The server itself convolves. On PulseAudio, whose virtual surround sink takes any response, the room
cannot drop a sample however busy the machine is.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from ctypes.util import find_library
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from echocfb.study.evaluation.rooms import simulated_room
from tools.servers import pipewire_server

SERVERS = ("pulseaudio", "pipewire")
SAMPLE_RATE = 48_000
FLIGHT_FRAMES = 480  # from loudspeaker to microphone
RESPONSE_FRAMES = 15_800  # 330 ms: the most that fits the server's transform of 16,384
START_TIMEOUT_S = 30.0


class PulseRoom:
    """Programs that are started with `environment` hear only this room."""

    def __init__(self, folder: Path, stack: ExitStack, server: str) -> None:
        self.folder = folder
        self._stack = stack
        self.environment = {
            key: value for key, value in os.environ.items() if not key.startswith(("PULSE_", "PIPEWIRE_"))
        } | {
            "PULSE_SERVER": f"unix:{folder}/socket",
            "PULSE_COOKIE": str(folder / "cookie"),
            "PIPEWIRE_RUNTIME_DIR": str(folder),
            "XDG_RUNTIME_DIR": str(folder),
            "XDG_CONFIG_HOME": str(folder),
        }
        self._start_server = self._start_pipewire if server == "pipewire" else self._start_pulseaudio
        self._daemons: list[subprocess.Popen[bytes]] = []
        self.start_server()

    def start_server(self) -> None:
        self.server = self._start_server()
        self._wait_for("speaker", "sinks")
        self.mic_module = self.add_microphone("microphone", SAMPLE_RATE)
        self.pactl("set-default-sink", "speaker")
        self.pactl("set-default-source", "microphone")
        self._wait_until(lambda: "Sink: speaker\nDefault Source: microphone" in self.pactl("info"))

    def kill_server(self) -> None:
        """With all its helpers, as in a crash."""
        while self._daemons:
            (daemon := self._daemons.pop()).kill()
            daemon.wait()
        for socket in ("socket", "pipewire-0"):
            (self.folder / socket).unlink(missing_ok=True)

    def _start_pulseaudio(self) -> subprocess.Popen[bytes]:
        folder = self.folder
        modules = (
            f"module-null-sink sink_name=air rate={SAMPLE_RATE} format=float32le norewinds=1",
            f"module-virtual-surround-sink sink_name=speaker sink_master=air hrir={folder}/room.wav",
            f"module-native-protocol-unix socket={folder}/socket",
        )
        command = ["pulseaudio", "-n", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm=yes"]
        # The kernel kills a real-time thread that has a long stall to catch up on.
        command += ["--realtime=no", *(f"--load={module}" for module in modules)]
        return self._start_daemon(command, "socket")

    def _start_pipewire(self) -> subprocess.Popen[bytes]:
        pipewire_server.configure(self.folder, SAMPLE_RATE, self.folder / "room.wav")
        self._start_daemon(["pipewire"], "pipewire-0")
        self._start_daemon(["wireplumber"], "pipewire-0")
        pulse_server = self._start_daemon(["pipewire-pulse"], "socket")
        self._wait_until(lambda: "Default Sink: @" not in self.pactl("info"))  # WirePlumber is at work
        return pulse_server

    def _start_daemon(self, command: list[str], socket: str) -> subprocess.Popen[bytes]:
        folder = self.folder
        private = dict.fromkeys(("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "XDG_STATE_HOME"), str(folder))
        no_bus = dict.fromkeys(
            ("DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"), f"unix:path={folder}/no"
        )
        with open(folder / "servers.log", "ab") as log:
            daemon = self.start(command, env=self.environment | private | no_bus, stderr=log)
        self._daemons.append(daemon)
        self._wait_until((folder / socket).exists)
        return daemon

    def add_microphone(self, name: str, sample_rate: int) -> str:
        layout = f"rate={sample_rate} channels=1 channel_map=mono master_channel_map=front-left remix=no"
        module = self.pactl(
            "load-module", "module-remap-source", f'source_name="{name}" master=air.monitor {layout}'
        )
        self._wait_for(name, "sources")
        return module

    def pactl(self, *arguments: str) -> str:
        answer = subprocess.run(
            ["pactl", *arguments], env=self.environment, capture_output=True, text=True, check=True
        )
        return answer.stdout.strip()

    def start(self, command: list[str], **keywords: Any) -> subprocess.Popen[bytes]:
        """Start a program that ends with the room at the latest."""
        keywords.setdefault("env", self.environment)
        process = self._stack.enter_context(subprocess.Popen(command, **keywords))
        self._stack.callback(process.kill)
        return process

    def play(self, path: Path, sink: str) -> subprocess.Popen[bytes]:
        """Play a file as another program would: on "speaker", or in the "air" for a local talker."""
        return self.start(["paplay", f"--device={sink}", "--latency-msec=1000", str(path)])

    def _wait_for(self, name: str, kind: str) -> None:
        self._wait_until(lambda: name in self.pactl("list", "short", kind).split("\t"))

    def _wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while time.monotonic() < deadline_s:
            with suppress(subprocess.CalledProcessError):
                if is_ready():
                    return
            time.sleep(0.02)
        raise RuntimeError(f"the audio server is not ready:\n{(self.folder / 'servers.log').read_text()}")


def missing_software(server: str = "pulseaudio") -> list[str]:
    daemons = pipewire_server.PROGRAMS if server == "pipewire" else ("pulseaudio",)
    programs = [name for name in (*daemons, "pactl", "paplay", "parec") if not shutil.which(name)]
    return programs + [name for name in ("portaudio",) if not find_library(name)]


@contextmanager
def pulse_room(
    seed: int = 0, *, wired_loopback: bool = False, server: str = "pulseaudio"
) -> Iterator[PulseRoom]:
    """With `wired_loopback`, channel 2 of "air.monitor" carries the left loudspeaker's own signal."""
    response = np.zeros((RESPONSE_FRAMES, 2))
    for channel, rng in enumerate(np.random.default_rng(seed).spawn(2)):
        response[FLIGHT_FRAMES:, channel] = simulated_room(rng, SAMPLE_RATE)[
            : RESPONSE_FRAMES - FLIGHT_FRAMES
        ]
    if wired_loopback:
        response[:, 1] = np.arange(RESPONSE_FRAMES) == 0
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # a socket's path must be short
        soundfile.write(folder / "room.wav", response, SAMPLE_RATE, "FLOAT")
        yield PulseRoom(folder, stack, server)
