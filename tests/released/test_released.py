"""What the manual shows keeps working. The tests of `eval` and `batch` open the stored files in this folder.

PROGRAM.json is what PROGRAM.py printed with release 48a2c47, but `removed_db` is the best of any release.
"""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
# The programs' room noise is 49 dB under their echo. What is removed well past that is noise, not echo.
UNDER_THE_NOISE_DB = 52


@cache
def run(program):
    if program == "second_program" and not os.environ.get("CI"):
        pytest.importorskip("pipecat")
        pytest.importorskip("livekit.agents")
    command = [sys.executable, FOLDER / f"{program}.py"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


@pytest.fixture(params=["program", "second_program"])
def then_and_now(request):
    return json.loads((FOLDER / f"{request.param}.json").read_text()), run(request.param)


def test_a_released_program_gets_the_same_answers_and_as_little_echo(then_and_now):
    then, now = then_and_now
    assert now["same"] == then["same"]
    for name, removed_db in then["removed_db"].items():
        assert now["removed_db"][name] > min(removed_db, UNDER_THE_NOISE_DB) - 1, name


def test_every_released_name_argument_flag_column_and_key_is_still_there(then_and_now):
    then, now = then_and_now
    missing = {place: set(names) - set(now["names"].get(place, ())) for place, names in then["names"].items()}
    assert not any(missing.values()), missing
