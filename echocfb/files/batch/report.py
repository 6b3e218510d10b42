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


def is_untouched_report(path: Path, summaries: Iterable[Summary]) -> bool:
    """Whether a file has the report's columns, and no figures or warnings but those of these summaries."""
    known = {tuple(_cells(*_findings(summary))) for summary in summaries}
    try:
        with open(path, encoding="utf-8", newline="") as file:
            table = csv.DictReader(file)
            return table.fieldnames == list(COLUMNS) and all(
                len(row) == len(COLUMNS)
                and (
                    tuple(row[name] for name in (*FIGURES, "message")) in known
                    if row["status"] == "ok"
                    else row["status"] in ("failed", "pending") and not any(row[name] for name in FIGURES)
                )
                for row in table
            )
    except (OSError, ValueError, csv.Error):
        return False


def _row(folder: Path, outcome: Outcome) -> list[str]:
    pair, summary = outcome.pair, outcome.summary
    paths = [*(" | ".join(map(str, side)) for side in (pair.mics, pair.references))]
    paths.append(str(folder / pair.output) if summary else "")
    findings = _findings(summary) if summary else [*[None] * len(FIGURES), outcome.error]
    return _cells(pair.name, outcome.status, *paths, *findings, FORMAT_VERSION)


def _findings(summary: Summary) -> list[object]:
    return [*(getattr(summary, figure) for figure in FIGURES), " | ".join(summary.warnings)]


def _cells(*values: object) -> list[str]:
    return [
        defuse(value) if isinstance(value, str) else "" if value is None else str(value) for value in values
    ]


def defuse(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    return FORMULA_START.sub(r"\g<0>'", text)
