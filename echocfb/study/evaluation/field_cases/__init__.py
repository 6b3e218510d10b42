"""Situations in which echo cancellers fail their users, each with the result required of this one.

for name in MAIN_CASES:
    results = run_case(CASES[name], seed=0)
"""

from echocfb.study.evaluation.field_cases.cases import CASES, MAIN_CASES
from echocfb.study.evaluation.field_cases.runner import Result, run_case

__all__ = ["CASES", "MAIN_CASES", "Result", "run_case"]
