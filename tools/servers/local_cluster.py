"""A Dask cluster of real processes on this machine, which listens on loopback alone and has no dashboard."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Dask serves status pages even without a dashboard, and by default on every interface.
LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
START_WAIT_S = 120


class LocalCluster:
    """Its processes work in a folder of their own, as those on another machine would."""

    def __init__(self, folder: Path) -> None:
        self.processes: list[subprocess.Popen[bytes]] = []  # the scheduler, then the workers
        self.address = ""
        self._folder = folder

    def start_scheduler(self) -> None:
        notice = self._folder / "scheduler.json"
        scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", str(notice))
        deadline_s = time.monotonic() + START_WAIT_S
        while not self.address:
            if scheduler.poll() is not None or time.monotonic() > deadline_s:
                raise RuntimeError(f"the scheduler did not start: {(self._folder / 'log').read_text()}")
            time.sleep(0.05)
            with suppress(FileNotFoundError, ValueError):
                self.address = json.loads(notice.read_text())["address"]

    def add_worker(self, *flags: str) -> subprocess.Popen[bytes]:
        """`flags` are those of `dask worker`."""
        return self._start(
            "dask_worker",
            self.address,
            "--no-nanny",
            "--nthreads",
            "1",
            "--local-directory",
            str(self._folder),
            *flags,
        )

    def _start(self, program: str, *arguments: str) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *LOOPBACK_ONLY]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with open(self._folder / "log", "ab") as log:
            process = subprocess.Popen(command, cwd=self._folder, env=environment, stdout=log, stderr=log)
        self.processes.append(process)
        return process


@contextmanager
def local_cluster(worker_count: int) -> Iterator[LocalCluster]:
    with tempfile.TemporaryDirectory() as folder:
        cluster = LocalCluster(Path(folder))
        try:
            cluster.start_scheduler()
            for _ in range(worker_count):
                cluster.add_worker()
            yield cluster
        finally:
            for process in cluster.processes:
                process.kill()
                process.wait()
