import os
import time

import pytest
from hypothesis import settings

# Properties give the same verdict on every run, however busy the machine is.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# What `pytest -m "not slow"` leaves out besides the tests in real time: folders, files or single tests.
SLOW = (
    "compiled/test_compiled.py",
    "compiled/test_corner_settings.py",
    "compiled/test_start_up.py",
    "engine/test_engine.py::test_no_sequence_of_levels",
    "engine/test_engine.py::test_silence_leaves_no_denormal",
    "engine/test_histories.py",
    "engine/test_late_echoes.py",
    "engine/test_leaks.py",
    "export/",
    "files/test_batch.py",
    "files/test_cancel_command.py::test_memory_does_not_grow",
    "files/test_cluster.py",
    "files/test_debleed.py",
    "files/test_labels.py",
    "files/test_media_reading.py",
    "files/test_mix.py",
    "files/test_offline.py",
    "files/test_time_map.py",
    "files/test_tracks.py",
    "integrations/",
    "released/",
    "study/",
    "suppression/test_voice_probability.py::test_the_log_shows",
    "tools/",
)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "open_lab" in item.fixturenames:
            item.add_marker("real_time")
        if item.get_closest_marker("real_time") or item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")
    # CI runs other checks beside the tests. They compile for the start-up tests, and disturb real time.
    items.sort(key=lambda item: (bool(item.get_closest_marker("real_time")), "test_start_up" in item.nodeid))


def pytest_runtest_setup(item):
    while item.get_closest_marker("real_time") and os.path.exists(os.environ.get("ECHOCFB_BUSY_FILE", "")):
        time.sleep(1)
