"""Run a field case and judge it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from echocfb.study.evaluation.field_cases.checks import Check, never_louder
from echocfb.study.evaluation.field_cases.faults import Fault
from echocfb.study.evaluation.field_cases.trial import Trial
from echocfb.study.evaluation.material import Material


@dataclass(frozen=True)
class Case:
    name: str
    scene: Mapping[str, Any]  # keywords of make_scene
    checks: Sequence[Check]
    fault: Fault | None = None
    as_file: bool = False  # through the alignment of files, not as a stream
    return_ms: float | None = None  # the output is played this much later


@dataclass(frozen=True)
class Result:
    case: str
    check: str
    measured: float
    bound: str  # "at least" or "at most"
    limit: float
    unit: str

    @property
    def margin(self) -> float:
        """How far inside its bound the measurement is. Negative is a failure."""
        return self.measured - self.limit if self.bound == "at least" else self.limit - self.measured

    @property
    def passed(self) -> bool:
        return self.margin >= 0  # false for NaN

    @property
    def required(self) -> str:
        return f"{self.bound} {self.limit:g} {self.unit}".rstrip()


def run_case(case: Case, seed: int = 0, material: Material | None = None, **options: Any) -> list[Result]:
    """The case's own checks, and the one that holds everywhere. `options` go to `EchoCanceller`."""
    scene = {**case.scene, "seed": seed, "material": material}
    trial = Trial(scene, options, case.fault, case.as_file, case.return_ms)
    return [
        Result(case.name, check.name, check.measure(trial), check.bound, check.limit, check.unit)
        for check in (*case.checks, never_louder())
    ]
