"""Runs jobs on a Dask cluster whose workers see the same files as this process."""

import logging
import shutil
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.atomic import scratch_folder_beside
from echocfb.files.batch.cluster_job import Workplace
from echocfb.files.batch.dispatch import Dispatcher
from echocfb.files.batch.workers import Job, Result


class Cluster:
    """Connects at once. `job_limit` caps the jobs that run at a time."""

    def __init__(
        self, address: str, job_limit: int | None = None, warn: Callable[[str], None] = lambda _text: None
    ) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise EchoCfbError('--cluster needs Dask: pip install "echocfb[cluster]"') from error
        if not address.strip():  # Dask would start a cluster of its own
            raise EchoCfbError("--cluster needs the scheduler's address, such as tcp://scheduler:8786")
        for logger in ("distributed", "distributed.client"):  # what they log with a traceback is raised too
            logging.getLogger(logger).setLevel(logging.CRITICAL)
        self._address, self._job_limit, self._warn = address, job_limit, warn
        try:
            self._client: Client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise EchoCfbError(f"cannot reach a Dask scheduler at {address}: {error}") from error

    def close(self) -> None:
        self._client.close()

    def thread_count(self) -> int:
        return sum(self._client.nthreads().values())

    def run_jobs(
        self,
        work: Callable[[Job], Result],
        jobs: Iterable[Job],
        inputs: Sequence[Path],
        folder: Path,
        scratch_name: str = "run",
    ) -> Generator[tuple[Job, Result | EchoCfbError], None, None]:
        """Yield each job, as it ends, with its result or its error.

        Only workers that have this package, see `inputs` and can write to `folder` are used. What a killed
        run leaves in `folder` counts as a partial file of `scratch_name`.
        """
        with scratch_folder_beside(folder / scratch_name) as scratch:
            markers = folder.absolute() / Path(scratch).name  # a worker's links may lead elsewhere
            with suppress(OSError):
                shutil.copymode(folder, markers)  # the workers may run as another user
            try:
                workplace = Workplace(tuple(path.absolute() for path in inputs), markers)
                yield from Dispatcher(self._client, work, workplace, self._job_limit, self._warn).run(jobs)
            except Exception as error:
                if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                    raise EchoCfbError(
                        f"lost the Dask scheduler at {self._address}; run the same command again to resume"
                    ) from error
                raise
