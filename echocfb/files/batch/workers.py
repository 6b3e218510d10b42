"""Runs jobs in worker processes. Unlike the standard pools, it survives a dead worker and stops at once."""

import multiprocessing
import signal
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from echocfb.errors import EchoCfbError
from echocfb.files.signals import unwinding_on_termination

Job = TypeVar("Job")
Result = TypeVar("Result")

STOP_WAIT_S = 5.0


def run_jobs(
    work: Callable[[Job], Result], jobs: Iterable[Job], worker_count: int
) -> Generator[tuple[Job, Result | EchoCfbError], None, None]:
    """Yield each job, as it ends, with its result or its error. Closing the generator stops the workers."""
    waiting = list(jobs)[::-1]
    if min(worker_count, len(waiting)) <= 1:
        yield from ((job, attempt(work, job)) for job in reversed(waiting))
        return
    processes: dict[Any, Any] = {}  # by our end of the pipe to each
    running: dict[Any, Job] = {}
    try:
        while waiting or running:
            while waiting and len(running) < worker_count:
                pipe = next((pipe for pipe in processes if pipe not in running), None)
                if pipe is None:
                    pipe = _start_worker(work, processes)
                running[pipe] = waiting.pop()
                with suppress(OSError):  # a dead worker shows below, as the end of its pipe
                    pipe.send(running[pipe])
            for ready in wait(list(running)):
                yield running.pop(ready), _receive(ready, processes)
    finally:
        for process in processes.values():
            process.terminate()
        for process in processes.values():
            process.join(STOP_WAIT_S)
            process.kill()


def _start_worker(work: Callable[[Job], Result], processes: dict[Any, Any]) -> Any:
    context = multiprocessing.get_context("spawn")  # a fork would copy the progress bar's thread in mid-lock
    pipe, workers_end = context.Pipe()
    process = context.Process(target=_serve, args=(work, workers_end), daemon=True)
    # Inherited, so that Ctrl-C draws no traceback from a worker that is still importing.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        process.start()
        processes[pipe] = process
    finally:
        signal.signal(signal.SIGINT, handler)
    workers_end.close()
    return pipe


def _receive(pipe: Any, processes: dict[Any, Any]) -> Any:
    try:
        return pipe.recv()
    except (EOFError, OSError):
        process = processes.pop(pipe)
        process.join()
        return EchoCfbError(f"the worker process died with exit code {process.exitcode}")


def _serve(work: Callable[[Job], Result], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then terminates us
    with unwinding_on_termination(), suppress(EOFError, OSError):
        while True:
            pipe.send(attempt(work, pipe.recv()))


def attempt(work: Callable[[Job], Result], job: Job) -> Result | EchoCfbError:
    try:
        return work(job)
    except EchoCfbError as error:
        return error
    except Exception as error:  # whatever one pair does, the others go on
        return EchoCfbError(f"{type(error).__name__}: {error}")
