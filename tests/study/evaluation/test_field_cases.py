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


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("digital-mix/full-far-first", 8),  # the detector starts afresh while the reference is silent
        ("digital-mix/full-far-first", 11),
        ("metronome/100-a-minute", 10),  # the reverberation correlates better than the arrival
        ("metronome/120-a-minute", 3),
    ],
)
def test_a_field_case_holds_in_a_harder_scene(name, seed):
    assert [result for result in run_case(CASES[name], seed) if not result.passed] == []
