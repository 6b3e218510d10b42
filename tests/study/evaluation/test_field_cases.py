import pytest

from echocfb.study.evaluation.field_cases import CASES, run_case


@pytest.mark.parametrize("name", CASES)
def test_field_case(name):
    failures = [
        f"{result.check}: {result.measured:.2f}, required {result.required}"
        for result in run_case(CASES[name])
        if not result.passed
    ]
    assert not failures
