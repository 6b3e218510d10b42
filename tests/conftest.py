import os
import re
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

# Properties give the same verdict on every run, however busy the machine is.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# What `pytest -m "not slow"` leaves out besides the tests in real time: folders, files or single tests.
SLOW = (
    "compiled/test_compiled.py",
    "compiled/test_corner_settings.py",
    "compiled/test_start_up.py",
    "engine/test_engine.py::test_no_sequence_of_levels",
    "engine/test_engine.py::test_silence_leaves_no_denormal",
    "engine/test_histories.py",
    "engine/test_late_echoes.py",
    "engine/test_leaks.py",
    "export/",
    "files/test_batch.py",
    "files/test_cancel_command.py::test_memory_does_not_grow",
    "files/test_cluster.py",
    "files/test_debleed.py",
    "files/test_labels.py",
    "files/test_media_reading.py",
    "files/test_mix.py",
    "files/test_offline.py",
    "files/test_time_map.py",
    "files/test_tracks.py",
    "integrations/",
    "released/",
    "study/",
    "suppression/test_voice_probability.py::test_the_log_shows",
    "tools/",
)

# By words in the reason for a skip: what is missing, and how to get it on Debian or Ubuntu.
APT, PIP = "sudo apt-get install", ".venv/bin/pip install"
REMEDIES = {
    "pipewire|wireplumber": ("PipeWire", f"{APT} libspa-0.2-dev pipewire pipewire-pulse wireplumber"),
    "pulseaudio|pactl|portaudio": (
        "PortAudio and PulseAudio",
        f"{APT} libportaudio2 libasound2-plugins pulseaudio pulseaudio-utils",
    ),
    "analyseplugin|ladspa": ("LADSPA's tools and a host", f"{APT} ladspa-sdk ffmpeg"),
    "ziglang|linker": ("the linker", f'{PIP} -e ".[export]"'),
    "^(cmake|make|pkg-config|readelf) ": ("build tools", f"{APT} cmake make pkg-config binutils"),
    "systemd": ("systemd", f"{APT} systemd"),
    "ffmpeg": ("the FFmpeg program", f'{PIP} -e ".[test]"'),
    r"^(cc|c\+\+) ": ("a C and C++ compiler", f"{APT} gcc g++ libc6-dev"),
    "cargo": ("Rust", f"{APT} cargo"),
    r"\bnode\b": ("Node", f"{APT} nodejs"),
    "pyaudio": ("PyAudio", f"{APT} gcc portaudio19-dev python3-dev && {PIP} pyaudio"),
    "pipecat": ("pipecat", f'{PIP} -e ".[pipecat]"'),
    "livekit": ("LiveKit Agents", f'{PIP} -e ".[livekit]"'),
    "distributed": ("Dask", f'{PIP} -e ".[cluster]"'),
    "torch": ("PyTorch", f"{PIP} torch"),
}


def pytest_configure(config):
    """Put the test extra's FFmpeg first on the path, so that every machine makes the same media files."""
    try:
        import imageio_ffmpeg

        program = Path(shutil.which(imageio_ffmpeg.get_ffmpeg_exe()))
    except (ImportError, RuntimeError):  # the extra is not installed, or has no build for this system
        return
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    if os.name == "nt":  # where a link needs privileges
        shutil.copy(program, Path(folder.name, "ffmpeg.exe"))
    else:
        Path(folder.name, "ffmpeg").symlink_to(program)
    os.environ["PATH"] = os.pathsep.join([folder.name, os.environ["PATH"]])


def pytest_terminal_summary(terminalreporter):
    counts = Counter()
    for report in terminalreporter.stats.get("skipped", []):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        remedies = (remedy for words, remedy in REMEDIES.items() if re.search(words, reason, re.IGNORECASE))
        remedy = next(remedies, None)
        cause = "for want of {}: {}".format(*remedy) if remedy else f"because {reason}"
        counts["test(s)" if report.when != "collect" else "whole file(s)", cause] += 1
    if counts:
        terminalreporter.section("what was skipped, and how to get it")
    for (kind, cause), count in counts.most_common():
        terminalreporter.line(f"{count:3} {kind} {cause}")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "open_lab" in item.fixturenames:
            item.add_marker("real_time")
        if item.get_closest_marker("real_time") or item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")
    # CI runs other checks beside the tests. They compile for the start-up tests, and disturb real time.
    items.sort(key=lambda item: (bool(item.get_closest_marker("real_time")), "test_start_up" in item.nodeid))


def pytest_runtest_setup(item):
    while item.get_closest_marker("real_time") and os.path.exists(os.environ.get("ECHOCFB_BUSY_FILE", "")):
        time.sleep(1)
