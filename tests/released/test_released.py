"""Programs keep working. The tests of `eval` and `batch` open the baseline and the journal in this folder."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
THEN = json.loads((FOLDER / "program-2815064.json").read_text())


@pytest.fixture(scope="module")
def now():
    return json.loads(
        subprocess.run([sys.executable, FOLDER / "program.py"], stdout=subprocess.PIPE, check=True).stdout
    )


def test_a_released_program_gets_the_same_answers_and_as_little_echo(now):
    assert now["same"] == THEN["same"]
    for name, removed_db in THEN["removed_db"].items():
        assert now["removed_db"][name] > removed_db - 1, name


def test_every_released_name_argument_flag_column_and_key_is_still_there(now):
    missing = {place: set(names) - set(now["names"].get(place, ())) for place, names in THEN["names"].items()}
    assert not any(missing.values()), missing
