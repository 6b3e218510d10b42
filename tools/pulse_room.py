"""A private PulseAudio server with a simulated room, for the live tests and the soak.

    speaker -> room response -> air -> microphone
                   local talker --^

The server itself convolves (its virtual surround sink takes any response), so the room cannot drop a
sample however busy the machine is.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes.util import find_library
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from echocfb.evaluation.rooms import simulated_room

SAMPLE_RATE = 48_000
FLIGHT_FRAMES = 480  # from loudspeaker to microphone
RESPONSE_FRAMES = 15_800  # 330 ms: the most that fits the server's transform of 16,384
START_TIMEOUT_S = 30.0


class PulseRoom:
    """Programs that are started with `environment` hear only this room."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder = folder
        self._stack = stack
        self.environment = {
            key: value for key, value in os.environ.items() if not key.startswith("PULSE_")
        } | {
            "PULSE_SERVER": f"unix:{folder}/socket",
            "PULSE_COOKIE": str(folder / "cookie"),
        }
        private = dict.fromkeys(("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"), str(folder))
        no_bus = dict.fromkeys(
            ("DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"), f"unix:path={folder}/no"
        )
        modules = (
            f"module-native-protocol-unix socket={folder}/socket",
            f"module-null-sink sink_name=air rate={SAMPLE_RATE} format=float32le norewinds=1",
            f"module-virtual-surround-sink sink_name=speaker sink_master=air hrir={folder}/room.wav",
        )
        command = ["pulseaudio", "-n", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm=yes"]
        command += [
            "--realtime=no"
        ]  # the kernel kills a real-time thread that has a long stall to catch up on
        self.server = self.start(
            [*command, *(f"--load={module}" for module in modules)],
            env=self.environment | private | no_bus,
            stderr=subprocess.DEVNULL,
        )
        self._wait_for_server()
        self.mic_module = self.add_microphone("microphone", SAMPLE_RATE)
        self.pactl("set-default-sink", "speaker")
        self.pactl("set-default-source", "microphone")

    def add_microphone(self, name: str, sample_rate: int) -> str:
        layout = f"rate={sample_rate} channels=1 channel_map=mono master_channel_map=front-left remix=no"
        return self.pactl(
            "load-module", "module-remap-source", f"source_name={name} master=air.monitor {layout}"
        )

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

    def _wait_for_server(self) -> None:
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while not (self._folder / "socket").exists():
            if self.server.poll() is not None or time.monotonic() > deadline_s:
                raise RuntimeError("PulseAudio did not start")
            time.sleep(0.02)


def missing_software() -> list[str]:
    programs = [name for name in ("pulseaudio", "pactl", "paplay", "parec") if not shutil.which(name)]
    return programs + [name for name in ("portaudio",) if not find_library(name)]


@contextmanager
def pulse_room(seed: int = 0, *, wired_loopback: bool = False) -> Iterator[PulseRoom]:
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
        yield PulseRoom(folder, stack)
