"""Cleans the pairs that are not yet done, and reports on all of them."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from echocfb.audio.files.batch.journal import Journal, fingerprint
from echocfb.audio.files.batch.pairs import Pair
from echocfb.audio.files.batch.report import Outcome, write_report
from echocfb.audio.files.batch.workers import run_jobs
from echocfb.audio.files.pipeline import cancel_files
from echocfb.audio.files.summary import Summary
from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.limits import MAX_SAMPLE_RATE


def cancel_pairs(
    pairs: list[Pair],
    folder: Path,
    settings: dict[str, Any],
    *,
    worker_count: int,
    resume: bool,
    on_outcome: Callable[[Outcome], None],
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

    def state(pair: Pair) -> str:
        return fingerprint([folder / pair.output], inputs[pair])

    def settle(outcome: Outcome) -> None:
        outcomes[outcome.pair] = outcome
        on_outcome(outcome)

    try:
        for pair in pairs:
            if pair.problem:
                settle(Outcome(pair, error=pair.problem))
            elif resume and (summary := journal.recall(pair.output, state(pair))):
                settle(Outcome(pair, summary, resumed=True))
        pending = [pair for pair in pairs if outcomes[pair].status == "pending"]
        with closing(run_jobs(partial(_cancel_pair, folder, settings), pending, worker_count)) as results:
            for pair, result in results:
                if isinstance(result, EchoCfbError):
                    settle(Outcome(pair, error=str(result)))
                else:
                    journal.record(pair.output, state(pair), result)
                    settle(Outcome(pair, result))
    finally:
        write_report(folder, outcomes.values())
    return list(outcomes.values())


def _cancel_pair(folder: Path, settings: dict[str, Any], pair: Pair) -> Summary:
    output = folder / pair.output
    output.parent.mkdir(parents=True, exist_ok=True)
    return cancel_files(pair.mics[0], pair.references[0], output, **settings)
