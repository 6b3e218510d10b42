"""Benchmarks of memory, of many streams at once, and of starting up."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

from echocfb.evaluation.samples import SAMPLES
from tools.benchmark_timing import ENTRANTS, RATES, Effort, one_core
from tools.tables import print_table

MANY_STREAMS = 32  # their state does not fit in a core's own cache
MANY_STREAMS_LONGEST_S = 5
SCALING_PASSES = 4  # over the audio, so that a worker's turn is long against the time to wake it
SPAWN = multiprocessing.get_context("spawn")
RATE_COLUMNS = [f"{rate // 1000} kHz" for rate in RATES]


def memory(effort: Effort) -> None:
    rows = []
    for name in ENTRANTS:
        with ProcessPoolExecutor(1, SPAWN, max_tasks_per_child=1) as fresh:
            rows.append([name, *(f"{fresh.submit(_stream_mb, name, rate).result():.2f}" for rate in RATES)])
    print_table("Memory for each further stream (MB)", ["System", *RATE_COLUMNS], rows)


def _stream_mb(name: str, sample_rate: int) -> float:
    entrant = ENTRANTS[name]
    (call,) = entrant.calls(sample_rate, 3, one_call=True)  # long enough to touch every buffer
    streams, resident_mb = [], []
    for _ in range(2 * MANY_STREAMS):
        streams.append(entrant.system(sample_rate))
        streams[-1].process(*call)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident_mb.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
    # The first half loads the code and uses up the memory that was already free.
    return (resident_mb[-1] - resident_mb[MANY_STREAMS - 1]) / MANY_STREAMS


def streams_per_core(effort: Effort) -> None:
    seconds = min(effort.seconds, MANY_STREAMS_LONGEST_S)
    with one_core():
        rows = [[name, *(f"{_carried(name, rate, seconds):.0f}" for rate in RATES)] for name in ENTRANTS]
    print_table("Real-time streams that fill one core", ["System", *RATE_COLUMNS], rows)


def _carried(name: str, sample_rate: int, seconds: int) -> float:
    """Streams take turns every 10 ms, as on a server, so each finds the cache cold."""
    streams = [ENTRANTS[name].system(sample_rate) for _ in range(MANY_STREAMS)]
    calls = ENTRANTS[name].calls(sample_rate, seconds)
    started = time.perf_counter()
    for call in calls:
        for stream in streams:
            stream.process(*call)
    return MANY_STREAMS * seconds / (time.perf_counter() - started)


def scaling(effort: Effort) -> None:
    with (
        SPAWN.Manager() as manager,
        ThreadPoolExecutor(2) as threads,
        ProcessPoolExecutor(2, SPAWN) as processes,
    ):
        pools: dict[str, tuple[Executor, Any]] = {
            "Threads": (threads, threading.Barrier),
            "Processes": (processes, manager.Barrier),
        }
        rows = [
            [name, *(f"{_speed_up(*pool, effort, one_call):.2f}" for one_call in (False, True))]
            for name, pool in pools.items()
        ]
    print_table("Throughput of two streams at once, over one", ["Workers", "10 ms calls", "One call"], rows)


def _speed_up(pool: Executor, make_barrier: Any, effort: Effort, one_call: bool) -> float:
    def elapsed_s(workers: int) -> float:
        barrier = make_barrier(workers)
        jobs = [pool.submit(_work, barrier, effort.seconds, one_call) for _ in range(workers)]
        starts, ends = zip(*(job.result() for job in jobs), strict=True)
        return max(ends) - min(starts)

    return median(2 * elapsed_s(1) / elapsed_s(2) for _ in range(effort.rounds))


def _work(barrier: Any, seconds: int, one_call: bool) -> tuple[float, float]:
    canceller = ENTRANTS["echocfb"].system(RATES[0])
    calls = SCALING_PASSES * ENTRANTS["echocfb"].calls(RATES[0], seconds, one_call=one_call)
    barrier.wait(timeout=300)
    started = time.monotonic()  # one clock for all processes
    for call in calls:
        canceller.process(*call)
    return started, time.monotonic()


def start_up(effort: Effort) -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def run_s(*arguments: str | Path) -> float:
            command = [sys.executable, "-m", "echocfb", *arguments]
            started = time.perf_counter()
            subprocess.run(
                command, env=os.environ | {"NUMBA_CACHE_DIR": scratch}, check=True, capture_output=True
            )
            return time.perf_counter() - started

        pair = (SAMPLES / "conversation" / name for name in ("mic.flac", "reference.flac"))
        cancel: list[str | Path] = ["cancel", *pair, "-o", Path(scratch) / "clean.wav"]
        times_s = {
            "`echocfb --help`": median(run_s("--help") for _ in range(effort.rounds)),
            "`echocfb cancel` on the demo's call, compiling": run_s(*cancel),
            "The same, once compiled": median(run_s(*cancel) for _ in range(effort.rounds)),
        }
    print_table(
        "Start-up", ["Command", "Seconds"], ([name, f"{time_s:.2f}"] for name, time_s in times_s.items())
    )
