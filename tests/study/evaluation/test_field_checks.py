"""The field cases must fail a canceller that is wrong in the way that each looks for."""

from types import SimpleNamespace

import numpy as np
import pytest

from echocfb.outputs import Outputs
from echocfb.study.evaluation.field_cases import CASES, MAIN_CASES, run_case, trial


def untouched(mic, reference):
    return mic


def muted(mic, reference):
    return np.zeros_like(mic)


def half_duplex(mic, reference):
    return mic * (np.abs(reference).max() < 1e-3)


def halved(mic, reference):
    return mic / 2


def amplified(mic, reference):
    return 1.2 * mic


def dulled(mic, reference):
    return (mic + np.roll(mic, 1)) / 2


@pytest.mark.parametrize(
    ("process", "name", "failing"),
    [
        (untouched, "delay/40ms", ["removed"]),
        (untouched, "late-reference/300ms", ["status"]),
        (untouched, "double-talk-from-start", ["linear ERLE"]),
        (untouched, "bad-input/offset-in-mic", ["removed"]),
        (untouched, "bad-input/nan-in-mic", ["samples not finite", "removed", "loudest"]),
        (untouched, "silent-reference/8000", []),
        (untouched, "steady-background", []),
        (untouched, "headphones", []),
        (muted, "bad-input/tone", ["voice lost"]),
        (halved, "barge-in", ["voice lost"]),
        (half_duplex, "steady-background", ["deepest"]),
        (amplified, "never-louder/room-change", ["loudest"]),
        (dulled, "silent-reference/48000", ["largest change"]),
    ],
)
def test_a_wrong_canceller_fails_the_check_meant_for_it(monkeypatch, process, name, failing):
    canceller = SimpleNamespace(
        process_all=lambda mic, reference: Outputs(process(mic, reference), process(mic, reference), None),
        latency_samples=0,
        stats=SimpleNamespace(status="cancelling"),
    )
    monkeypatch.setattr(trial, "EchoCanceller", lambda sample_rate, **options: canceller)
    failed = [result.check for result in run_case(CASES[name]) if not result.passed]
    assert len(failed) == len(failing), failed
    assert all(map(str.startswith, failed, failing)), failed


def test_the_main_cases_exist():
    assert set(MAIN_CASES) <= set(CASES)
