"""Hands jobs to a Dask cluster so that neither an unfit worker nor a job that kills workers fails the others.

Left to itself, Dask gives most jobs to a worker that fails them at once, and blames a worker's death on every
task that it had been given.
"""

import os
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from echocfb.errors import EchoCfbError
from echocfb.files.batch.cluster_job import Declined, Workplace, run_once
from echocfb.files.batch.workers import Job, Result

if TYPE_CHECKING:
    from distributed import Client, Future

# Jobs are handed over as others end, so that the scheduler never holds a million. The least number still
# gives a cluster that scales with its backlog a reason to grow.
JOBS_A_THREAD = 4
LEAST_JOBS_IN_HAND = 64
ROLL_CALL_S = 0.5
FETCH_S = 10
MAX_ERRORS = 3  # of Dask's own for one job, that no worker's fault explains


class _Task(NamedTuple):
    job: Any
    marker_name: str
    is_suspect: bool = False  # a worker died while doing it
    workers: frozenset[str] = frozenset()  # the only ones that may take it; empty for any
    errors: int = 0


class Dispatcher(Generic[Job, Result]):
    """A job whose worker dies is tried once more, after the rest and alone on a worker."""

    def __init__(
        self,
        client: "Client",
        work: Callable[[Job], Result],
        workplace: Workplace,
        job_limit: int | None,
        warn: Callable[[str], None],
    ) -> None:
        self._client, self._work, self._workplace = client, work, workplace
        self._job_limit, self._warn = job_limit, warn
        self._waiting: deque[_Task] = deque()
        self._suspects: deque[_Task] = deque()
        self._running: dict[Future, _Task] = {}
        self._ended: SimpleQueue[Future] = SimpleQueue()
        self._threads: dict[str, int] = {}  # by the address of each living worker
        self._faults: dict[str, str | None] = {}
        self._unfit: set[str] = set()  # dead or alive
        self._has_had_fit_worker = False

    def run(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Result | EchoCfbError]]:
        self._waiting.extend(_Task(job, secrets.token_hex(8)) for job in jobs)
        roll_call_due_s = 0.0
        while self._waiting or self._suspects or self._running:
            if time.monotonic() >= roll_call_due_s:
                self._call_roll()
                roll_call_due_s = time.monotonic() + ROLL_CALL_S
                yield from self._recall_stranded()
            self._hand_out()
            with suppress(Empty):
                if (future := self._ended.get(timeout=ROLL_CALL_S)) in self._running:
                    yield from self._settle(future, self._running.pop(future))

    def _call_roll(self) -> None:
        """Find who is there, and examine the newcomers."""
        self._threads = self._client.nthreads()
        if self._has_had_fit_worker and self._workplace.fault():
            self._forgive_what_has_gone()
        self._faults = {worker: fault for worker, fault in self._faults.items() if worker in self._threads}
        if newcomers := [worker for worker in self._threads if worker not in self._faults]:
            answers: Any = self._client.run(self._workplace.fault, workers=newcomers, on_error="return")
            for worker, answer in answers.items():
                if isinstance(answer, OSError):  # it is leaving
                    continue
                lacks_package = f"cannot run jobs; is this version of echocfb installed? {answer!r}"
                self._faults[worker] = lacks_package if isinstance(answer, Exception) else answer
        self._has_had_fit_worker |= bool(self._fit_workers())
        faults = {worker: fault for worker, fault in self._faults.items() if fault}
        if faults and len(faults) == len(self._threads) and not self._has_had_fit_worker:
            raise EchoCfbError(f"the cluster's workers {next(iter(faults.values()))}")
        for worker in faults.keys() - self._unfit:
            self._unfit.add(worker)
            self._warn(f"the worker {worker} gets no jobs: it {faults[worker]}")

    def _forgive_what_has_gone(self) -> None:
        """No worker is to blame for what this machine no longer sees either, as when an input is moved."""
        self._workplace = replace(
            self._workplace, inputs=tuple(filter(os.path.exists, self._workplace.inputs))
        )
        if fault := self._workplace.fault():
            raise EchoCfbError(f"this machine {fault} any more")
        self._faults.clear()

    def _recall_stranded(self) -> Iterator[tuple[Job, EchoCfbError]]:
        """Dask would keep a task for ever, waiting for its workers to come back."""
        for future, task in list(self._running.items()):
            if task.workers and task.workers.isdisjoint(self._threads) and not future.done():
                future.cancel()
                yield from self._requeue(self._running.pop(future))

    def _requeue(self, task: _Task) -> Iterator[tuple[Job, EchoCfbError]]:
        """It may never have begun, and its marker will tell."""
        if task.is_suspect and (self._workplace.markers / task.marker_name).exists():
            yield task.job, _killer_error()
        else:
            (self._suspects if task.is_suspect else self._waiting).appendleft(task)

    def _fit_workers(self) -> list[str]:
        return [worker for worker, fault in self._faults.items() if not fault]

    def _hand_out(self) -> None:
        fit = self._fit_workers()
        in_hand = self._job_limit or max(LEAST_JOBS_IN_HAND, JOBS_A_THREAD * sum(self._threads.values()))
        if fit or not self._threads:
            while self._waiting and len(self._running) < in_hand:
                self._submit(self._waiting.popleft(), fit if len(fit) < len(self._threads) else [])
        if not self._waiting and all(task.is_suspect for task in self._running.values()):
            busy = {worker for task in self._running.values() for worker in task.workers}
            for worker in fit:
                if self._suspects and worker not in busy and len(self._running) < in_hand:
                    self._submit(self._suspects.popleft(), [worker])

    def _submit(self, task: _Task, workers: list[str]) -> None:
        arguments = self._work, task.job, self._workplace, task.marker_name
        # Not as a mere preference: an unfit worker is always idle, and would steal the task.
        future = self._client.submit(run_once, *arguments, pure=False, workers=workers or None)
        self._running[future] = task._replace(workers=frozenset(workers))
        future.add_done_callback(self._ended.put)

    def _settle(self, future: "Future", task: _Task) -> Iterator[tuple[Job, Result | EchoCfbError]]:
        """The job's outcome, or nothing if it goes back into a queue."""
        from distributed import KilledWorker

        try:
            result = future.result(timeout=FETCH_S)
        except TimeoutError:  # its worker died with the result, which is being made again
            self._running[future] = task
            self._ended.put(future)
            return
        except KilledWorker:
            yield from self._requeue(task)
            return
        except CancelledError:
            raise
        except Exception as error:  # as from a worker that lacks this package
            if task.errors == MAX_ERRORS:
                yield task.job, EchoCfbError(f"the cluster could not run this job: {error!r}")
                return
            result, task = Declined.UNFIT_WORKER, task._replace(errors=task.errors + 1)
        if result is Declined.INTERRUPTED:
            if task.is_suspect:
                yield task.job, _killer_error()
            else:
                self._suspects.append(_Task(task.job, secrets.token_hex(8), is_suspect=True))
        elif result is Declined.UNFIT_WORKER:
            yield from self._requeue(task)
            self._faults.clear()
            self._call_roll()
        else:
            yield task.job, result


def _killer_error() -> EchoCfbError:
    return EchoCfbError("two workers died while doing this job, the second with no other job")
