"""The summary CSV: a row for each pair."""

import codecs
import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from echocfb.files.atomic import replacing
from echocfb.files.batch.pairs import REPORT_NAME, Pair
from echocfb.files.summary import Summary

FORMAT_VERSION = 1
FIGURES = ("duration_s", "erle_db", "delay_ms", "drift_ppm")
COLUMNS = ("name", "status", "mic", "reference", "output", *FIGURES, "message", "format_version")
# At the start of a cell, or of what a spreadsheet set to another separator takes for one.
FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])")


@dataclass(frozen=True)
class Outcome:
    """A pair with neither a summary nor an error has not been reached."""

    pair: Pair
    summary: Summary | None = None
    error: str | None = None
    resumed: bool = False

    @property
    def status(self) -> str:
        return "ok" if self.summary else "failed" if self.error else "pending"


def write_report(folder: Path, outcomes: Iterable[Outcome]) -> None:
    with replacing(folder / REPORT_NAME) as file:
        table = csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"))
        table.writerow(COLUMNS)
        table.writerows(_row(folder, outcome) for outcome in outcomes)


def _row(folder: Path, outcome: Outcome) -> list[object]:
    pair, summary = outcome.pair, outcome.summary
    paths = [*(" | ".join(map(str, side)) for side in (pair.mics, pair.references))]
    paths.append(str(folder / pair.output) if summary else "")
    message = " | ".join(summary.warnings) if summary else outcome.error or ""
    figures = [getattr(summary, figure) if summary else None for figure in FIGURES]
    cells = [pair.name, outcome.status, *paths, *figures, message, FORMAT_VERSION]
    return [defuse(cell) if isinstance(cell, str) else cell for cell in cells]


def defuse(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return FORMULA_START.sub(r"\g<0>'", text)
