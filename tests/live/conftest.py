import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocfb import EchoCanceller
from echocfb.study.evaluation.scenes import make_scene
from tools.servers.pulse_room import SERVERS, missing_software, pulse_room

PROJECT = Path(__file__).parents[2]
PATIENCE_S = 120  # only a hang takes this long, however busy the machine is


class Lab:
    """A room on a private audio server, and a folder for the files of one test."""

    def __init__(self, room, folder):
        self.room, self.folder = room, folder
        room.environment["PYTHONPATH"] = str(PROJECT)

    def python(self, *arguments, **keywords):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return self.room.start([sys.executable, *map(str, arguments)], cwd=self.folder, **pipes | keywords)

    def live(self, flags, **keywords):
        return self.python("-m", "echocfb", "live", *flags.split(), **keywords)

    def finish(self, process, exit_code=0, **keywords):
        """Its standard output, and the lines of its standard error."""
        stdout, stderr = process.communicate(timeout=PATIENCE_S, **keywords)
        assert process.returncode == exit_code, stderr.decode()
        return stdout, stderr.decode().splitlines()

    def wait_for(self, condition):
        deadline_s = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < deadline_s
            time.sleep(0.05)

    def wait_for_audio(self, process, name, frames=1000):
        """Until a run has written this much to a 16-bit mono file."""
        path = self.folder / name
        self.wait_for(
            lambda: process.poll() is not None or (path.exists() and path.stat().st_size > 2 * frames)
        )
        assert process.poll() is None, process.communicate()[1].decode()

    def scene(self, seconds, **settings):
        """Writes far.wav for the loudspeaker, and near.wav: the local talker and the room's noise."""
        scene = make_scene(1, seconds=seconds, reference_dbfs=-22, noise_dbfs=-80, **settings)
        soundfile.write(self.folder / "far.wav", scene.reference, scene.sample_rate)
        soundfile.write(self.folder / "near.wav", scene.near + scene.noise, scene.sample_rate, "FLOAT")
        return scene

    def record(self, name, source, sample_rate):
        """Record with another program."""
        layout = ["--format=float32le", "--channels=1", f"--rate={sample_rate}", "--latency-msec=100"]
        with open(self.folder / name, "wb") as raw:
            return self.room.start(["parec", f"--device={source}", *layout], stdout=raw)

    def captured_sources(self, marker=""):
        """The source of each recording stream whose description holds `marker`."""
        names = dict(
            line.split("\t")[:2] for line in self.room.pactl("list", "short", "sources").splitlines()
        )
        streams = self.room.pactl("list", "source-outputs").split("Source Output #")[1:]
        return [names.get(re.search(r"Source: (\d+)", text)[1]) for text in streams if marker in text]

    def source_of(self, role):
        """The source from which a run's "microphone" or "reference" stream captures."""
        return self.captured_sources(f'-{role}"')[0]

    def offers_mic(self):
        return "echocfb_mic" in self.room.pactl("list", "short", "sources")

    def recorded(self, name):
        return np.fromfile(self.folder / name, "<f4")

    def read(self, name):
        return soundfile.read(self.folder / name, dtype="float32")[0]


@pytest.fixture
def open_lab(tmp_path):
    def open_(server="pulseaudio", **room):
        if missing := missing_software(server):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"not installed: {', '.join(missing)}")
        EchoCanceller(16000)  # fills the kernel cache for the runs
        return Lab(stack.enter_context(pulse_room(server=server, **room)), tmp_path)

    with ExitStack() as stack:
        yield open_


@pytest.fixture(params=SERVERS)
def server(request):
    return request.param


@pytest.fixture
def lab(open_lab):
    return open_lab()
