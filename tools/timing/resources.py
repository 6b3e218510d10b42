"""Benchmarks of memory, and of many streams at once."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tools.common.tables import print_table
from tools.timing.clock import ENTRANTS, RATES, Effort, Entrant, one_core

MANY_STREAMS = 32  # their state does not fit in a core's own cache
MANY_STREAMS_LONGEST_S = 5
MEMORY_CALL_S = 6  # long enough to touch every buffer
SPAWN = multiprocessing.get_context("spawn")
RATE_COLUMNS = [f"{rate // 1000} kHz" for rate in RATES]


def memory(effort: Effort) -> None:
    rows = []
    for name, entrant in ENTRANTS.items():
        with ProcessPoolExecutor(1, SPAWN, max_tasks_per_child=1) as fresh:
            rows.append([name, *(f"{fresh.submit(stream_mb, entrant, rate).result():.2f}" for rate in RATES)])
    print_table("Memory for each further stream (MB)", ["System", *RATE_COLUMNS], rows)


def stream_mb(entrant: Entrant, sample_rate: int) -> float:
    calls = entrant.calls(sample_rate, MEMORY_CALL_S)
    streams, resident_mb = [], []
    for _ in range(2 * MANY_STREAMS):
        streams.append(entrant.system(sample_rate))
        for call in calls:
            streams[-1].process(*call)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident_mb.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
    # The first half loads the code and uses up the memory that was already free.
    return (resident_mb[-1] - resident_mb[MANY_STREAMS - 1]) / MANY_STREAMS


def streams_per_core(effort: Effort) -> None:
    seconds = min(effort.seconds, MANY_STREAMS_LONGEST_S)
    with one_core():
        rows = [
            [name, *(f"{carried_streams(entrant, rate, seconds):.0f}" for rate in RATES)]
            for name, entrant in ENTRANTS.items()
        ]
    print_table("Real-time streams that fill one core", ["System", *RATE_COLUMNS], rows)


def carried_streams(entrant: Entrant, sample_rate: int, seconds: int) -> float:
    """Streams take turns every 10 ms, as on a server, so each finds the cache cold."""
    streams = [entrant.system(sample_rate) for _ in range(MANY_STREAMS)]
    calls = entrant.calls(sample_rate, seconds)
    started = time.perf_counter()
    for call in calls:
        for stream in streams:
            stream.process(*call)
    return MANY_STREAMS * seconds / (time.perf_counter() - started)
