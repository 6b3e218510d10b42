"""Cleans the pairs that are not yet done, and reports on all of them."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.files.atomic import remove_partials
from echocfb.files.batch.cluster import Cluster
from echocfb.files.batch.journal import Journal, fingerprint
from echocfb.files.batch.pairs import Pair
from echocfb.files.batch.report import Outcome, write_report
from echocfb.files.batch.workers import run_jobs
from echocfb.files.pipeline import cancel_files
from echocfb.files.summary import Summary
from echocfb.limits import MAX_SAMPLE_RATE


def cancel_pairs(
    pairs: list[Pair],
    folder: Path,
    settings: dict[str, Any],
    *,
    worker_count: int,
    resume: bool,
    on_outcome: Callable[[Outcome], None],
    cluster: Cluster | None = None,
) -> list[Outcome]:
    """Write the outputs and the report into `folder`. `settings` are keywords of `cancel_files`."""
    # Bad options fail once and not for each pair, and the workers find the kernels compiled.
    EchoCanceller(MAX_SAMPLE_RATE, **settings["options"])
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EchoCfbError(f"cannot create the folder {folder}: {error.strerror}") from error
    journal = Journal(folder)
    outcomes = {pair: Outcome(pair) for pair in pairs}
    # Taken before the work, so that a recording that grows meanwhile is done again.
    inputs = {pair: fingerprint([*pair.mics, *pair.references], settings) for pair in pairs}

    def settle(outcome: Outcome) -> None:
        outcomes[outcome.pair] = outcome
        on_outcome(outcome)

    try:
        for pair in pairs:
            if pair.problem:
                settle(Outcome(pair, error=pair.problem))
                continue
            state = fingerprint([folder / pair.output], inputs[pair])
            if resume and (summary := journal.recall(pair.output, state)):
                settle(Outcome(pair, summary, resumed=True))
        jobs = [(pair, inputs[pair]) for pair in pairs if outcomes[pair].status == "pending"]
        if cluster is None or not jobs:
            results = run_jobs(partial(_cancel_pair, Path(), folder, settings), jobs, worker_count)
        else:
            # A file, because a folder that is not mounted may still be there, empty.
            sample = list(islice(filter(os.path.exists, (pair.mics[0] for pair, _ in jobs)), 1))
            work = partial(_cancel_pair, Path.cwd(), folder, settings)
            results = cluster.run_jobs(work, jobs, sample, folder)
        with closing(results):
            for (pair, _), result in results:
                if isinstance(result, EchoCfbError):
                    settle(Outcome(pair, error=str(result)))
                else:
                    summary, state = result
                    journal.record(pair.output, state, summary)
                    settle(Outcome(pair, summary))
    finally:
        remove_partials(folder / pair.output for pair in pairs if not pair.problem)
        write_report(folder, outcomes.values())
    return list(outcomes.values())


def _cancel_pair(
    base: Path, folder: Path, settings: dict[str, Any], job: tuple[Pair, str]
) -> tuple[Summary, str]:
    """The summary and the state to record. Paths start from `base`, since a cluster works elsewhere."""
    pair, inputs = job
    mic, reference, output = named = pair.mics[0], pair.references[0], folder / pair.output

    def as_named(message: str) -> str:
        for path in named:
            message = message.replace(str(base / path), str(path))
        return message

    (base / output).parent.mkdir(parents=True, exist_ok=True)
    try:
        summary = cancel_files(base / mic, base / reference, base / output, **settings)
    except EchoCfbError as error:
        raise EchoCfbError(as_named(str(error))) from error
    # Taken here, because on a network file system another machine may not see the new file yet.
    state = fingerprint([base / output], inputs)
    return replace(summary, warnings=tuple(map(as_named, summary.warnings))), state
