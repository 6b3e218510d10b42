"""Start-up, the kernel cache, and the direction of imports."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import echocfb

PACKAGE = Path(echocfb.__file__).parent
# Each part may import those in its own row and below.
LAYERS = [
    {"cli", "integrations", "__main__"},
    {"offline"},
    {"audio", "evaluation"},
    {"push_canceller", "canceller"},
    {"engine"},
    {"suppression"},
    {"alignment", "combination"},
    {"dsp", "theory", "reference_queue", "rate_converter", "mic_delay"},
    {"compiled", "settings", "pcm", "stats", "limits", "errors"},
]
# A kernel in one file that uses a constant from another, which numba's own cache would not notice.
PROBE = """
from echocfb.compiled import entry_point, kernel
from echocfb.dsp.vectors import TINY_AMPLITUDE

@kernel
def constant():
    return TINY_AMPLITUDE

print(entry_point(constant)())
"""


@pytest.fixture
def run_probe(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "echocfb", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "echocfb/probe.py").write_text(PROBE)

    def run(**variables):
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", "import echocfb.probe"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return float(done.stdout), "compiling" in done.stderr

    return run


def test_a_compile_is_announced_and_cached_until_any_kernel_file_changes(run_probe, tmp_path):
    assert run_probe() == (1e-10, True)
    assert run_probe() == (1e-10, False)
    source = tmp_path / "echocfb/dsp/vectors.py"
    source.write_text(source.read_text().replace("TINY_AMPLITUDE = 1e-10", "TINY_AMPLITUDE = 2e-10"))
    assert run_probe() == (2e-10, True)


def test_it_runs_with_nowhere_to_keep_a_cache(run_probe, tmp_path):
    # Files where the folders should be stop even root, whom permissions do not.
    blocked = tmp_path / "echocfb/__pycache__"
    blocked.touch()
    assert run_probe(HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == (1e-10, True)


def test_nothing_compiles_in_mid_stream():
    cancellers = [echocfb.EchoCanceller(16000), echocfb.EchoCanceller(44100, components="nlms", tail_ms=8)]
    noise = np.random.default_rng(0).standard_normal(20_000) / 10
    with numba.core.event.install_recorder("numba:compile") as recorder:
        for canceller in cancellers:
            canceller.expect_delay_change()
            for audio in (noise, noise[::2], np.float32(noise), np.int16(noise * 1000).tobytes()):
                canceller.process(audio, audio)
    assert not recorder.buffer


def test_the_public_names_all_exist():
    assert all(getattr(echocfb, name).__doc__ for name in echocfb.__all__)


def test_imports_point_one_way():
    layer_of = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for imported in re.findall(r"from echocfb\.(\w+)", path.read_text()) if part != "__init__" else ():
            assert layer_of[imported] >= layer_of[part], f"{path} imports {imported}"
