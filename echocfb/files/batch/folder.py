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
from echocfb.files import ledger
from echocfb.files.atomic import remove_partials
from echocfb.files.batch.cluster import Cluster
from echocfb.files.batch.journal import Journal, fingerprint
from echocfb.files.batch.pairs import REPORT_NAME, Pair
from echocfb.files.batch.report import Outcome, is_untouched_report, write_report
from echocfb.files.batch.workers import run_jobs
from echocfb.files.outputs import refuse_foreign, writing_outputs
from echocfb.files.paths import identify
from echocfb.files.pipeline import cancel_files
from echocfb.files.summary import Summary
from echocfb.limits import MAX_SAMPLE_RATE


def cancel_pairs(
    pairs: list[Pair],
    folder: Path,
    settings: dict[str, Any],
    *,
    worker_count: int,
    force: bool,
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
    journal, report = Journal(folder), folder / REPORT_NAME
    _adopt(report, lambda: is_untouched_report(report, journal.summaries()))
    refuse_foreign([] if force else [report])  # now, and not when all the work is done
    outcomes = {pair: Outcome(pair) for pair in pairs}
    # Taken before the work, so that a recording that grows meanwhile is done again.
    inputs = {pair: fingerprint([*pair.mics, *pair.references], settings) for pair in pairs}
    all_inputs = {identify(path) for pair in pairs for path in (*pair.mics, *pair.references)}
    # Two runs may share an output folder, so the cluster's scratch folder is named after this run's work.
    scratch_name = folder / f"run of {pairs[0].output_stem.name}"

    def settle(outcome: Outcome) -> None:
        outcomes[outcome.pair] = outcome
        on_outcome(outcome)

    try:
        for pair in pairs:
            if pair.problem:
                settle(Outcome(pair, error=pair.problem))
            elif identify(output := folder / pair.output) in all_inputs:
                settle(Outcome(pair, error=f"refusing to overwrite {output}: it is also an input"))
            elif not force and (summary := journal.recall(pair.output, fingerprint([output], inputs[pair]))):
                settle(Outcome(pair, summary, resumed=True))
            else:
                _adopt(output, partial(journal.has_written, pair.output))
        jobs = [(pair, inputs[pair]) for pair in pairs if outcomes[pair].status == "pending"]
        if cluster is None or not jobs:
            results = run_jobs(partial(_cancel_pair, Path(), folder, settings, force), jobs, worker_count)
        else:
            # A file, because a folder that is not mounted may still be there, empty.
            sample = list(islice(filter(os.path.exists, (pair.mics[0] for pair, _ in jobs)), 1))
            work = partial(_cancel_pair, Path.cwd(), folder, settings, force)
            results = cluster.run_jobs(work, jobs, sample, folder, scratch_name.name)
        with closing(results):
            for (pair, _), result in results:
                if isinstance(result, EchoCfbError):
                    settle(Outcome(pair, error=str(result)))
                else:
                    summary, state = result
                    journal.record(pair.output, state, summary)
                    settle(Outcome(pair, summary))
    finally:
        remove_partials([scratch_name, *(folder / pair.output for pair in pairs if not pair.problem)])
        with writing_outputs(chosen=[report], force=force):
            write_report(folder, outcomes.values())
    return list(outcomes.values())


def _adopt(path: Path, is_vouched_for: Callable[[], bool]) -> None:
    """A folder from before there was a ledger has only its journal to say which files are ours."""
    if path.is_file() and not ledger.is_listed(path) and is_vouched_for():
        ledger.record(path, path)


def _cancel_pair(
    base: Path, folder: Path, settings: dict[str, Any], force: bool, job: tuple[Pair, str]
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
        with writing_outputs(chosen=[base / output], force=force, sweep=False):
            summary = cancel_files(base / mic, base / reference, base / output, **settings)
    except EchoCfbError as error:
        raise EchoCfbError(as_named(str(error))) from error
    # Taken here, because on a network file system another machine may not see the new file yet.
    state = fingerprint([base / output], inputs)
    return replace(summary, warnings=tuple(map(as_named, summary.warnings))), state
