"""Benchmarks of starting up: whole processes, from an empty store and from a filled one."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from echocfb.compiled.store import PACKAGE
from echocfb.study.evaluation.samples import SAMPLES
from tools.common.tables import print_table
from tools.timing.clock import Effort

_PEAK = "print([line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')][0])"
_FRAME = "import numpy; frame = numpy.zeros(160, 'float32')"
FIRST_FRAME = f"{_FRAME}; import echocfb; echocfb.EchoCanceller(16000).process(frame, frame); {_PEAK}"
AEC3_FIRST_FRAME = (
    f"{_FRAME}; import pywebrtc_audio; pywebrtc_audio.EchoCanceller(16000).process(frame, frame); {_PEAK}"
)


def _run(folder: Path, *arguments: str | Path) -> tuple[float, str]:
    """Seconds and output. Python takes the package from the folder that it runs in."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(folder / "no cache")
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - started, done.stdout.decode()


def warm_start(effort: Effort) -> None:
    programs = {"echocfb": (PACKAGE.parent, FIRST_FRAME), "AEC3": (PACKAGE.parent, AEC3_FIRST_FRAME)}
    if effort.other_checkout:
        programs["The other checkout"] = (effort.other_checkout, FIRST_FRAME)
    rounds = [
        [_run(folder, "-c", program) for folder, program in programs.values()]
        for _ in range(1 + effort.rounds)
    ]
    by_system = list(zip(*rounds[1:], strict=True))  # The first round may have compiled.
    times_s = [median(time_s for time_s, _ in runs) for runs in by_system]
    rows = [
        [name, f"{time_s:.2f}", f"{times_s[0] / time_s:.2f}", f"{int(runs[-1][1]) / 1000:.0f}"]
        for name, time_s, runs in zip(programs, times_s, by_system, strict=True)
    ]
    print_table(
        "A new process, to its first frame", ["System", "Seconds", "echocfb's share", "Peak MB"], rows
    )


def commands(effort: Effort) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copytree(PACKAGE, folder / "echocfb", ignore=shutil.ignore_patterns("*.kernel"))

        def run_s(*arguments: str | Path) -> float:
            return _run(folder, "-m", "echocfb", *arguments)[0]

        pair = (SAMPLES / "conversation" / name for name in ("mic.flac", "reference.flac"))
        cancel: list[str | Path] = ["cancel", *pair, "-o", "clean.wav"]
        times_s = {
            "`echocfb --help`": median(run_s("--help") for _ in range(effort.rounds)),
            "`echocfb cancel` on the demo's call, compiling": run_s(*cancel),
            "The same, once compiled": median(run_s(*cancel) for _ in range(effort.rounds)),
            "`echocfb compile`, after that": run_s("compile"),
        }
    print_table(
        "Commands", ["Command", "Seconds"], ([name, f"{time_s:.2f}"] for name, time_s in times_s.items())
    )
