"""Saved measurements, to compare a later run with."""

import json
import math
import os
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from echocfb.errors import EchoCfbError
from echocfb.study.evaluation.paper.scenarios import SCENARIOS
from echocfb.study.evaluation.recordings import SCENARIO as RECORDINGS
from echocfb.study.evaluation.suite import SCENARIO_NAMES, Plan
from echocfb.study.evaluation.verdicts import Verdict

FORMAT, FORMAT_VERSION = "echocfb-baseline", 1
MAX_BYTES = 64 << 20
# Above the limit of --runs, which older baselines were saved without. No run this long can have ended.
MAX_SAVED_RUNS = 100_000_000

# With the same seed, an ensemble differs between machines only by rounding. The canceller
# takes decisions, which rounding can tip.
ENSEMBLE_TOLERANCE_DB = 0.05
CANCELLER_TOLERANCE = 1.0  # In the check's own unit.


@dataclass(frozen=True)
class Baseline:
    plan: Plan
    measured: dict[tuple[str, str, str], float]  # By scenario, check and source.

    def compare(self, verdicts: Iterable[Verdict]) -> Iterator[Verdict]:
        """A verdict against the saved value for each that has one. Doing better than it is no failure."""
        composed = {_composed(key): saved for key, saved in self.measured.items()}
        for verdict in verdicts:
            key = _key(verdict)
            if (saved := self.measured.get(key, composed.get(_composed(key)))) is not None:
                yield replace(
                    verdict,
                    predicted=saved,
                    tolerance=ENSEMBLE_TOLERANCE_DB if verdict.scenario in SCENARIOS else CANCELLER_TOLERANCE,
                    source="baseline",
                    # In a recording, more removed may be more of the local voice.
                    bound="within" if verdict.scenario == RECORDINGS else verdict.bound,
                )

    def missing(self, scenarios: Iterable[str], verdicts: Iterable[Verdict]) -> list[Verdict]:
        """A failure for each saved check of those scenarios that was not made, as for a lost recording."""
        selected, done = set(scenarios), {_composed(_key(verdict)) for verdict in verdicts}
        return [
            Verdict(key[0], f"{key[1]} (missing)", math.nan, saved, 0.0, "baseline")
            for key, saved in self.measured.items()
            if key[0] in selected and _composed(key) not in done
        ]


def _key(verdict: Verdict) -> tuple[str, str, str]:
    return verdict.scenario, verdict.check, verdict.source


def _composed(names: tuple[str, ...]) -> tuple[str, ...]:
    """macOS may store an accent in a file's name as a letter of its own, and other systems do not."""
    return tuple(unicodedata.normalize("NFC", name) for name in names)


def _find_folder(start: Path, path: str) -> Path:
    """`path` from `start`, however the accents of each name in it are stored here."""
    for name in Path(path).parts:
        spellings = (name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD")))
        start /= next((spelling for spelling in spellings if os.path.exists(start / spelling)), name)
    return start


def encode_baseline(path: Path, plan: Plan, verdicts: Iterable[Verdict]) -> bytes:
    """The folder of recordings is kept relative to `path`, so that the two can move together."""
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "seed": plan.seed,
        "runs": plan.runs,
        "recordings": _relative(plan.recordings, path.parent) if plan.recordings else None,
        "results": [
            {"scenario": scenario, "check": check, "source": source, "measured": round(verdict.measured, 4)}
            for verdict in verdicts
            if math.isfinite(verdict.measured)
            for scenario, check, source in [_key(verdict)]
        ],
    }
    return (json.dumps(record, indent=1) + "\n").encode()


def _relative(folder: Path, start: Path) -> str:
    try:
        return Path(os.path.relpath(folder.resolve(), start.resolve())).as_posix()
    except ValueError:  # Another drive.
        return folder.resolve().as_posix()


def read_baseline(path: Path) -> Baseline:
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES)
    try:
        record = json.loads(content)  # From bytes, so that it detects UTF-16 and byte-order marks.
    except (ValueError, RecursionError) as error:
        raise EchoCfbError(f"{path} is not a baseline: it is not JSON in Unicode ({error})") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise EchoCfbError(f"{path} is not a baseline: make one with `echocfb eval --save-baseline`")
    try:
        return _parse(record, path.parent)
    except EchoCfbError as error:
        raise EchoCfbError(f"cannot use the baseline {path}: {error}") from None


def _parse(record: dict[str, Any], folder: Path) -> Baseline:
    if (version := _whole(record, "format_version", 1)) != FORMAT_VERSION:
        raise EchoCfbError(f"its format version is {version}, and this echocfb reads {FORMAT_VERSION}")
    measured = {}
    for result in _field(record, "results", list, "a list"):
        scenario, check, source = (
            _field(result, name, str, "text") for name in ("scenario", "check", "source")
        )
        if scenario not in SCENARIO_NAMES:
            raise EchoCfbError(f"there is no scenario {scenario!r:.60}; `echocfb eval --list` names them")
        value = _field(result, "measured", int | float, "a number")
        if not abs(value) < 1e300 or (scenario, check, source) in measured:
            raise EchoCfbError(f"{scenario}, {check} needs one finite value")
        measured[scenario, check, source] = float(value)
    if not measured:
        raise EchoCfbError("it holds no results")
    recordings = None if record.get("recordings") is None else _field(record, "recordings", str, "a path")
    plan = Plan(
        scenarios=tuple(dict.fromkeys(scenario for scenario, _, _ in measured)),
        seed=_whole(record, "seed", 0),
        runs=None if record.get("runs") is None else _whole(record, "runs", 1, MAX_SAVED_RUNS),
        recordings=None if recordings is None else _find_folder(folder, recordings),
    )
    return Baseline(plan, measured)


def _field(record: object, name: str, kind: Any, wanted: str) -> Any:
    value = record.get(name) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise EchoCfbError(f"{name} must be {wanted}, not {value!r:.60}")
    return value


def _whole(record: object, name: str, lowest: int, highest: float = math.inf) -> int:
    value = _field(record, name, int | float, "a whole number")
    if not value >= lowest or value % 1 != 0:
        raise EchoCfbError(f"{name} must be a whole number from {lowest}, not {value!r}")
    if value > highest:
        raise EchoCfbError(f"{name} must be at most {highest:,}, not {value!r:.60}")
    return int(value)
