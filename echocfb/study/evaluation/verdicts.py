"""One row of `echocfb eval`: a measurement, what it should be, and whether it is."""

from dataclasses import dataclass
from typing import Literal

Bound = Literal["within", "at least", "at most"]


@dataclass(frozen=True)
class Verdict:
    """`source` says where the prediction comes from. A one-sided bound allows the tolerance beyond it."""

    scenario: str
    check: str
    measured: float
    predicted: float
    tolerance: float
    source: str
    bound: Bound = "within"
    unit: str = "dB"

    @property
    def passed(self) -> bool:
        """False if the measurement is NaN."""
        not_too_low = self.bound == "at most" or self.measured >= self.predicted - self.tolerance
        not_too_high = self.bound == "at least" or self.measured <= self.predicted + self.tolerance
        return bool(not_too_low and not_too_high)
