"""Remembers which pairs are done, a line for each, so that even a killed run can be resumed."""

import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from echocfb.files.summary import Summary

JOURNAL_NAME = ".echocfb-batch.jsonl"
FORMAT_VERSION = 1


def fingerprint(paths: list[Path], settings: Any) -> str:
    """Changes when a file or a setting does. A file that is missing counts as changed."""
    try:
        files = [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, paths)]
    except OSError:
        return ""
    return json.dumps([files, settings], sort_keys=True)


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / JOURNAL_NAME
        self._entries: dict[str, dict[str, Summary]] = defaultdict(dict)  # by output, then by fingerprint
        lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        for line in lines:
            # A line that is torn, or of another version, only means that its pair is done again.
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                if entry["format_version"] == FORMAT_VERSION and entry["fingerprint"]:
                    figures = entry["summary"] | {"warnings": tuple(entry["summary"]["warnings"])}
                    self._entries[entry["output"]][entry["fingerprint"]] = Summary(**figures)

    def recall(self, output: Path, fingerprint: str) -> Summary | None:
        return self._entries[output.as_posix()].get(fingerprint)

    def has_written(self, output: Path) -> bool:
        """Whether the output's size and time are as some run left them, whatever its inputs and flags."""
        opening = fingerprint([self._folder / output], None).removesuffix("null]")
        return bool(opening) and any(state.startswith(opening) for state in self._entries[output.as_posix()])

    def summaries(self) -> list[Summary]:
        return [summary for states in self._entries.values() for summary in states.values()]

    def record(self, output: Path, fingerprint: str, summary: Summary) -> None:
        entry = {"output": output.as_posix(), "fingerprint": fingerprint, "summary": vars(summary)}
        with open(self._path, "a", encoding="ascii") as file:
            file.write("\n" + json.dumps({"format_version": FORMAT_VERSION, **entry}))  # clear of a torn line
