"""Compiling, keeping the result, and starting from it."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import echocfb
from echocfb.compiled import machine_code, targets

PACKAGE = Path(echocfb.__file__).parent
# Code in one file that uses a constant from another.
PROBE = """
from echocfb.compiled import State, precompiled
from echocfb.dsp.vectors import TINY_AMPLITUDE

class Answer(State):
    value: float

@precompiled
def constant(answer: Answer) -> None:
    answer.value = TINY_AMPLITUDE

answer = Answer()
constant.bind(answer, releases_gil=False)()
print(answer.value)
"""
# Prints the echo removed by each engine, in dB, on a CPU that has only the features of one level.
ELSEWHERE = """
import sys
import numpy as np
from llvmlite import binding
from echocfb.compiled.targets import X86_64_LEVELS

binding.get_host_cpu_name = lambda: "another"
binding.get_host_cpu_features = lambda: dict.fromkeys(X86_64_LEVELS.get(sys.argv[1], ()), True)

from echocfb import EchoCanceller
from echocfb.combination import Combination

reference = np.random.default_rng(0).normal(0, 0.1, 48000)
mic = np.roll(reference, 40) / 2
cancellers = [EchoCanceller(16000, components=name, tail_ms=32) for name in ("kalman", "nlms")]
outputs = [canceller.process(mic, reference) for canceller in cancellers]
outputs.append(Combination(taps=64, components="nlms").run(mic, reference).error)
print(*(20 * np.log10(mic.std() / (output[-8000:].std() + 1e-9)) for output in outputs))
assert not {"numba", "scipy", "matplotlib", "av", "soundfile"} & set(sys.modules)
"""


def python(folder, *arguments, **variables):
    """Runs in a folder that holds a copy of the package. The user's cache is in there too."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache")} | variables
    command = [sys.executable, "-B", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def block_all_writing(folder):
    """Files where the folders should be stop even root, whom permissions do not."""
    (folder / "echocfb/compiled/__pycache__").touch()
    (folder / "cache").touch()


@pytest.fixture
def run_probe(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "echocfb", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "echocfb/probe.py").write_text(PROBE)

    def run(**variables):
        done = python(tmp_path, "-c", "import echocfb.probe", **variables)
        assert done.returncode == 0, done.stderr
        return float(done.stdout), "compiling" in done.stderr

    return run


def test_a_compile_is_announced_and_kept_until_any_kernel_file_changes(run_probe, tmp_path):
    assert run_probe() == (1e-10, True)
    assert run_probe() == (1e-10, False)
    source = tmp_path / "echocfb/dsp/vectors.py"
    source.write_text(source.read_text().replace("TINY_AMPLITUDE = 1e-10", "TINY_AMPLITUDE = 2e-10"))
    assert run_probe() == (2e-10, True)
    assert len(list(tmp_path.rglob("*.kernel"))) == 1


def test_damaged_code_is_compiled_again_and_never_run(run_probe, tmp_path):
    run_probe()
    (stored,) = tmp_path.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert run_probe() == (1e-10, True)


def test_the_chosen_folder_comes_first_and_the_users_cache_last(run_probe, tmp_path):
    run_probe(NUMBA_CACHE_DIR=str(tmp_path / "chosen"))
    assert [path.parts[-3] for path in tmp_path.rglob("*.kernel")] == ["chosen"]
    (tmp_path / "echocfb/compiled/__pycache__").touch()
    assert [run_probe()[1], run_probe()[1]] == [True, False]
    assert list((tmp_path / "cache/echocfb").iterdir())


def test_it_runs_with_nowhere_to_keep_the_code(run_probe, tmp_path):
    block_all_writing(tmp_path)
    assert run_probe() == (1e-10, True)


@pytest.mark.usefixtures("run_probe")
def test_the_compile_command_fails_at_once_with_nowhere_to_keep_the_code(tmp_path):
    block_all_writing(tmp_path)
    done = python(tmp_path, "-m", "echocfb", "compile")
    assert done.returncode == 1 and "NUMBA_CACHE_DIR" in done.stderr and "Traceback" not in done.stderr


def test_after_the_compile_command_a_moved_package_runs_on_other_cpus_and_compiles_nothing(tmp_path):
    built, image = tmp_path / "built", tmp_path / "image"
    shutil.copytree(PACKAGE, built / "echocfb")  # With what other tests have compiled, to save time.
    assert python(built, "-m", "echocfb", "compile").returncode == 0
    shutil.copytree(built / "echocfb", image / "echocfb", copy_function=shutil.copy)
    files = {path: path.stat() for path in image.rglob("*") if path.is_file()}
    assert all(status.st_mode & 0o004 for path, status in files.items() if path.suffix == ".kernel")
    cpus = targets.family_cpus()
    for cpu in cpus[cpus.index(targets.best_cpu()) :]:
        done = python(image, "-c", ELSEWHERE, cpu, NUMBA_CACHE_DIR=str(image / "unused"))
        assert (done.returncode, done.stderr) == (0, "")
        assert min(map(float, done.stdout.split())) > 40
    assert {path: path.stat().st_mtime_ns for path in image.rglob("*") if path.is_file()} == {
        path: status.st_mtime_ns for path, status in files.items()
    }


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the levels are x86's")
@pytest.mark.parametrize(
    ("missing", "cpu"), [("", "x86-64-v4"), ("avx512bw", "x86-64-v3"), ("fma", "x86-64")]
)
def test_a_level_is_chosen_only_if_all_of_its_features_are_there(missing, cpu, monkeypatch):
    features = {name: name != missing for name in targets.X86_64_LEVELS["x86-64-v4"]}
    monkeypatch.setattr(targets.binding, "get_host_cpu_features", lambda: features)
    assert targets.best_cpu() == cpu


def test_nothing_compiles_or_loads_in_mid_stream(monkeypatch):
    cancellers = [echocfb.EchoCanceller(16000), echocfb.EchoCanceller(44100, components="nlms", tail_ms=8)]
    noise = np.random.default_rng(0).standard_normal(20_000) / 10
    monkeypatch.setattr(machine_code.Precompiled, "bind", lambda *_, **__: pytest.fail("it was loaded late"))
    for canceller in cancellers:
        canceller.expect_delay_change()
        for audio in (noise, noise[::2], np.float32(noise), np.int16(noise * 1000).tobytes()):
            canceller.process(audio, audio)
