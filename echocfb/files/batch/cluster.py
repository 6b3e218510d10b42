"""Runs jobs on a Dask cluster whose workers see the same files as this process."""

import logging
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from echocfb.errors import EchoCfbError
from echocfb.files.batch.workers import Job, Result, attempt

if TYPE_CHECKING:
    pass

# Jobs are handed over as others end, so that the scheduler never holds a million. The least number still
# gives a cluster that scales with its backlog a reason to grow.
JOBS_A_THREAD = 4
LEAST_JOBS_IN_HAND = 64


class Cluster:
    """Connects at once. `job_limit` caps the jobs that run at a time."""

    def __init__(self, address: str, job_limit: int | None = None) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise EchoCfbError('--cluster needs Dask: pip install "echocfb[cluster]"') from error
        if not address.strip():  # Dask would start a cluster of its own
            raise EchoCfbError("--cluster needs the scheduler's address, such as tcp://scheduler:8786")
        for logger in ("distributed", "distributed.client"):  # what they log with a traceback is raised too
            logging.getLogger(logger).setLevel(logging.CRITICAL)
        self._address, self._job_limit = address, job_limit
        try:
            self._client: Client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise EchoCfbError(f"cannot reach a Dask scheduler at {address}: {error}") from error

    def close(self) -> None:
        self._client.close()

    def thread_count(self) -> int:
        return sum(self._client.nthreads().values())

    def check_sees(self, folders: list[Path]) -> None:
        """Wait for a worker, and fail once, not for each job, if it lacks this package or the folders."""
        try:
            unseen = self._client.submit(
                _first_unseen, [str(path.absolute()) for path in folders], pure=False
            )
            folder = unseen.result()
        except (CancelledError, OSError) as error:
            raise self._lost() from error
        except Exception as error:
            raise EchoCfbError(
                f"the cluster cannot run jobs; is this version of echocfb installed on all of it? {error!r}"
            ) from error
        if folder:
            raise EchoCfbError(f"the cluster's workers cannot see {folder}: they need it at that same path")

    def run_jobs(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Generator[tuple[Job, Result | EchoCfbError], None, None]:
        """Yield each job, as it ends, with its result or its error. Dask gives a dead worker's to another."""
        from distributed import KilledWorker, as_completed

        waiting = iter(jobs)
        running: dict[Any, Job] = {}
        ended = as_completed(loop=self._client.loop)
        in_hand = until_recount = 0
        while True:
            try:
                if not until_recount:
                    in_hand = self._job_limit or max(LEAST_JOBS_IN_HAND, JOBS_A_THREAD * self.thread_count())
                    until_recount = in_hand
                until_recount -= 1
                for job in islice(waiting, max(0, in_hand - len(running))):
                    future = self._client.submit(attempt, work, job, pure=False)
                    running[future] = job
                    ended.add(future)
                if not running:
                    return
                future = next(ended)
                result = future.result()
            except KilledWorker:
                result = EchoCfbError("every worker that took this job died")
            except Exception as error:
                if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                    raise self._lost() from error
                raise EchoCfbError(f"the cluster could not run a job: {error!r}") from error
            yield running.pop(future), result

    def _lost(self) -> EchoCfbError:
        return EchoCfbError(
            f"lost the Dask scheduler at {self._address}; run the same command again to resume"
        )


def _first_unseen(folders: list[str]) -> str | None:
    return next((folder for folder in folders if not os.path.isdir(folder)), None)
