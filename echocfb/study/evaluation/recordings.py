"""Measures the default canceller on a folder of the user's own pairs."""

from collections.abc import Iterator
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.batch.pairs import Pair, find_pairs
from echocfb.files.sides.channels import open_pair
from echocfb.study.evaluation.verdicts import Verdict

SCENARIO = "recordings"
# A recording has no ground truth. Without a baseline, all that can be asked is that it gets no louder.
LOUDER_DB = 1.0


def usable_pairs(folder: Path) -> list[Pair]:
    pairs = find_pairs(folder)
    for pair in pairs:
        if pair.problem:
            raise EchoCfbError(f"in {folder}: {pair.problem}")
    return pairs


def measure_pair(pair: Pair) -> Iterator[Verdict]:
    for check, suppress in (("ERLE", True), ("linear ERLE", False)):
        with open_pair(pair.mics[0], pair.references[0], None, None) as sources:
            cancellation = AlignedCancellation(*sources, {"suppress": suppress})
            for _ in cancellation.blocks():
                pass
        # No ERLE means that the reference never played, so nothing was removed.
        erle_db = cancellation.summary().erle_db or 0.0
        yield Verdict(SCENARIO, f"{pair.name}: {check}", erle_db, 0.0, LOUDER_DB, "requirement", "at least")
