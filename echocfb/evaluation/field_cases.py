"""The public path of `echocfb.study.evaluation.field_cases`."""

from echocfb.study.evaluation.field_cases import CASES, MAIN_CASES, Result, run_case

__all__ = ["CASES", "MAIN_CASES", "Result", "run_case"]
