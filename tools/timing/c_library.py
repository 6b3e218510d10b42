"""Benchmarks of the exported library. AEC3 is to be had only through Python, so all are called from there."""

import ctypes
import subprocess
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from echocfb.compiled.targets import best_cpu
from echocfb.export.folder import write_folder
from echocfb.export.library import library_files
from echocfb.export.platforms import own_target
from tools.common.tables import print_table
from tools.timing.clock import ENTRANTS, RATES, Effort, Entrant, frame_us, one_core, time_in_turns
from tools.timing.resources import MANY_STREAMS_LONGEST_S, RATE_COLUMNS, SPAWN, carried_streams, stream_mb

EXAMPLE = Path(__file__).parents[2] / "examples/c/clean.c"


class Exported:
    """Takes contiguous float32."""

    def __init__(self, path: Path, sample_rate: int) -> None:
        library = _load(path)
        self._canceller, self._process = library.echocfb_create(sample_rate), library.echocfb_process
        weakref.finalize(self, library.echocfb_destroy, self._canceller)
        self.latency_samples = library.echocfb_latency_samples(self._canceller)

    def process(self, mic: Any, reference: Any) -> Any:
        output, first = np.empty_like(mic), ctypes.c_float.from_buffer  # Far quicker than `.ctypes`.
        self._process(self._canceller, first(mic), first(reference), first(output), len(mic))
        return output


@cache
def _load(path: Path) -> ctypes.CDLL:
    library, samples = ctypes.PyDLL(str(path)), ctypes.POINTER(ctypes.c_float)
    library.echocfb_create.restype = ctypes.c_void_p
    library.echocfb_destroy.argtypes = library.echocfb_latency_samples.argtypes = [ctypes.c_void_p]
    library.echocfb_process.argtypes = [ctypes.c_void_p, samples, samples, samples, ctypes.c_size_t]
    return library


def c_library(effort: Effort) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        _sizes(folder)
        shared = _build(folder, RATES, (), "-shared", "-fPIC")
        entrants = ENTRANTS | {"echocfb": Entrant(partial(Exported, shared))}
        _speed(entrants, effort)
        rows = [
            [name, *(f"{_fresh(stream_mb, one, rate):.2f}" for rate in RATES)]
            for name, one in entrants.items()
        ]
        print_table("C library: memory for each further stream (MB)", ["System", *RATE_COLUMNS], rows)


def _build(folder: Path, rates: tuple[int, ...], cpus: tuple[str, ...], *arguments: str | Path) -> Path:
    files = library_files(rates, own_target(), cpus, {"mic_channels": 1, "reference_channels": 1})
    folder.mkdir(parents=True, exist_ok=True)
    write_folder(folder, files, force=False)
    sources = folder.glob("*.[coa]")
    subprocess.run(
        ["cc", "-O2", "-s", "-I", folder, *arguments, *sources, "-lm", "-o", folder / "built"], check=True
    )
    return folder / "built"


def _sizes(folder: Path) -> None:
    exports = {
        "16 kHz": (RATES[:1], ()),
        "16 and 48 kHz": (RATES, ()),
        "16 kHz, one CPU level": (RATES[:1], (best_cpu(),)),
    }
    rows = [
        [name, f"{_build(folder, *flags, EXAMPLE).stat().st_size / 1e6:.2f}"]
        for name, flags in exports.items()
    ]
    print_table("C library: the example program, stripped", ["Exported", "MB"], rows)


def _speed(entrants: Mapping[str, Entrant], effort: Effort) -> None:
    pair, alone, many = {name: entrants[name] for name in ("echocfb", "AEC3")}, [], []
    for rate in RATES:
        ours_us, theirs_us = (
            frame_us(times_s, effort) for times_s in time_in_turns(pair, rate, effort).values()
        )
        alone.append(f"{theirs_us / ours_us:.2f}")
        seconds = min(effort.seconds, MANY_STREAMS_LONGEST_S)
        with one_core():
            rounds = [
                [carried_streams(one, rate, seconds) for one in pair.values()] for _ in range(effort.rounds)
            ]
        many.append(f"{median(ours / theirs for ours, theirs in rounds):.2f}")
    rows = [["One stream", *alone], ["32 streams on a core", *many]]
    print_table("C library: times AEC3's speed, in 10 ms calls", ["", *RATE_COLUMNS], rows)


def _fresh(measure: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, SPAWN) as process:
        return process.submit(measure, *arguments).result()
