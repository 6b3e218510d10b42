"""Benchmarks of the npm package in Node, beside native AEC3. Both are timed by their process's CPU time."""

import gzip
import shutil
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.export.linker import require_linker
from echocfb.export.web import web_files
from tools.common.tables import print_table
from tools.timing.clock import ENTRANTS, RATES, Effort, one_core
from tools.timing.resources import RATE_COLUMNS

DRIVER = Path(__file__).with_suffix(".mjs")
MONO = {"mic_channels": 1, "reference_channels": 1}


def webassembly(effort: Effort) -> None:
    require_linker()
    if not shutil.which("node"):
        raise EchoCfbError("Node is not installed (Debian: apt-get install nodejs)")
    package = web_files((), MONO)
    exports = {"The default rates": package, "16 kHz": web_files([16000], MONO)}
    sizes = [
        [name, *(f"{len(form(files['echocfb.wasm'])) / 1e6:.2f}" for form in (bytes, gzip.compress))]
        for name, files in exports.items()
    ]
    print_table("WebAssembly: size (MB)", ["Exported", "As it is", "With gzip"], sizes)
    with TemporaryDirectory() as folder:
        for name, content in package.items():
            Path(folder, name).write_bytes(content)
        columns = [_speeds(Path(folder), rate, effort) for rate in RATES]
    names = ["Times real time", "Times native AEC3's speed", "The same in a process's first stream"]
    rows = [[name, *cells] for name, *cells in zip(names, *columns, strict=True)]
    node = subprocess.check_output(["node", "--version"], text=True).strip()
    print_table(f"WebAssembly: 10 ms calls in Node {node}", ["", *RATE_COLUMNS], rows)


def _speeds(folder: Path, sample_rate: int, effort: Effort) -> list[str]:
    peer = ENTRANTS["AEC3"]
    calls, rounds = peer.calls(sample_rate, effort.seconds), []
    for name, frames in zip(("mic", "reference"), zip(*calls, strict=True), strict=True):
        np.concatenate(frames).astype("<f4").tofile(folder / f"{name}.raw")
    with one_core():
        for _ in range(effort.rounds):
            printed = subprocess.check_output(["node", DRIVER, folder, str(sample_rate)])
            first_s, later_s = map(float, printed.split())
            process, started_s = peer.system(sample_rate).process, time.process_time()
            for call in calls:
                process(*call)
            peer_s = time.process_time() - started_s
            rounds.append([effort.seconds / later_s, peer_s / later_s, peer_s / first_s])
    real_time, *ratios = np.median(rounds, axis=0)
    return [f"{real_time:.0f}", *(f"{ratio:.2f}" for ratio in ratios)]
