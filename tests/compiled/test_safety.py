"""What must not crash the process, or run in it."""

import os
import re
import subprocess
import sys
from importlib.machinery import ModuleSpec

import pytest

from echocfb.compiled import store

posix_only = pytest.mark.skipif(os.name != "posix", reason="owners and modes are POSIX's")

# Each access is made at the last index that fits, one further, and before the start.
OVERRUNS = """
import numpy as np
from typing import Annotated
from echocfb.compiled import Floats1, Floats3, State, array_of, precompiled, routine, zeros
from echocfb.compiled.lanes import load, load_complex, load_pairs, repeat, repeat_pair, splat, store, total

class Item(State):
    value: float

class Probe(State):
    access: int
    index: int
    result: float
    values: Floats1
    spectra: Floats3
    weights: Annotated[np.ndarray, array_of(np.int8, 1)]
    inputs: Annotated[np.ndarray, array_of(np.int16, 1)]
    items: list[Item]

@routine
def reach(probe):
    access, index = probe.access, probe.index
    if access == 0: probe.result = probe.values[index]
    if access == 1: probe.result = total(load(probe.values, index))
    if access == 2: store(probe.values, index, splat(1))
    if access == 3: probe.result = total(repeat(probe.values, index))
    if access == 4: load_complex(probe.spectra, (index, 0))
    if access == 5: load_pairs(probe.weights, index)
    if access == 6: repeat_pair(probe.inputs, index)
    if access == 7: probe.result = probe.items[index].value

@routine
def pass_on(probe):
    reach(probe)

@precompiled
def run(probe: Probe) -> None:
    pass_on(probe)

probe = Probe(values=zeros(20), spectra=zeros(3, 2, 16), weights=zeros(34), inputs=zeros(3), items=[Item()])
call = run.bind(probe, releases_gil=False)
for probe.access, last in enumerate([19, 4, 4, 19, 2, 2, 1, 0]):
    for probe.index in (last, last + 1, -21):
        try:
            print(call())
        except IndexError as error:
            print(error)
"""
# LLVM turns this loop into calls of a vector library, if it has been told of one.
EXPONENTIALS = """
import math
from echocfb.compiled import Floats1, State, precompiled, zeros

class Probe(State):
    values: Floats1

@precompiled
def exponentials(probe: Probe) -> None:
    for index in range(len(probe.values)):
        probe.values[index] = math.exp(probe.values[index])

probe = Probe(values=zeros(256))
exponentials.bind(probe, releases_gil=False)()
print(probe.values.sum())
"""
# What numba does when it finds the library.
WITH_SVML = """
import numba
from llvmlite import binding
binding.set_option("SVML", "-vector-library=SVML")
numba.config.USING_SVML = True
"""
WITHOUT_EXECUTABLE_MEMORY = """
import ctypes, sys
from echocfb import EchoCanceller, EchoCfbError
PR_SET_MDWE = 65
if ctypes.CDLL(None).prctl(PR_SET_MDWE, 1, 0, 0, 0):
    sys.exit(77)
try:
    EchoCanceller(16000)
except EchoCfbError as error:
    print(error)
"""


@pytest.fixture
def run_program(tmp_path):
    def run(program, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | variables
        command = [sys.executable, "-c", program]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


def test_the_checked_build_catches_each_kind_of_overrun_and_names_the_routine(run_program):
    done = run_program(OVERRUNS, NUMBA_BOUNDSCHECK="1")
    failure = "an index is out of bounds, or shapes differ, in __main__.reach"
    assert done.stdout.splitlines() == ["None", failure, failure] * 8, done.stderr
    assert "compiling run with bounds checks" in done.stderr


def test_code_built_beside_intels_vector_library_starts_without_it(run_program):
    first, second = run_program(WITH_SVML + EXPONENTIALS), run_program(EXPONENTIALS)
    assert (first.stdout, second.stdout, second.stderr) == ("256.0\n", "256.0\n", ""), first.stderr


def test_a_kernel_that_needs_numba_at_run_time_is_refused(run_program, tmp_path):
    done = run_program(EXPONENTIALS.replace("math.exp(", "math.gamma(1 + "))
    assert re.search("needs more than the C library: numba_gamma", done.stderr)
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.skipif(sys.platform != "linux", reason="the rule is Linux's")
def test_without_executable_memory_there_is_an_error_and_no_crash(run_program):
    done = run_program(WITHOUT_EXECUTABLE_MEMORY)
    if done.returncode == 77:
        pytest.skip("the rule needs Linux 6.3")
    assert done.returncode == 0 and "MemoryDenyWriteExecute" in done.stdout


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """A stored file, written under a umask that withholds nothing."""
    monkeypatch.setattr(store, "folders", lambda: [tmp_path])
    umask = os.umask(0)
    store.keep("probe", b"code")
    os.umask(umask)
    assert store.fetch("probe", pytest.fail) == (b"code", tmp_path)
    return next(tmp_path.iterdir())


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(path, 54321, 54321)


def replace_with_pipe(path):
    path.unlink()
    os.mkfifo(path)


@posix_only
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda path: path.chmod(0o646), "other users can write"),
        (give_away, "another user owns it"),
        (replace_with_pipe, "not a plain file"),
    ],
)
def test_a_file_that_others_could_have_written_is_not_run_and_is_replaced(kept, change, reason):
    change(kept)
    warnings = []
    assert store.fetch("probe", warnings.append) is None
    assert reason in warnings[0] and str(kept) in warnings[0]
    store.keep("probe", b"new")
    assert store.fetch("probe", pytest.fail)[0] == b"new"


def test_one_kernel_cannot_pass_for_another(kept):
    kept.rename(kept.with_name(kept.name.replace("probe", "other")))
    assert store.fetch("other", pytest.fail) is None


@pytest.mark.parametrize("upgraded", ["numba", "llvmlite"])
def test_code_from_another_version_of_the_compiler_is_not_used(kept, upgraded, monkeypatch):
    (kept.parent / "_version.py").write_text("version = '9.9'")
    find_spec, other = store.find_spec, ModuleSpec(upgraded, None, origin=str(kept.parent / "__init__.py"))
    monkeypatch.setattr(store, "find_spec", lambda name: other if name == upgraded else find_spec(name))
    monkeypatch.setattr(store, "build_digest", store.build_digest.__wrapped__)
    assert store.fetch("probe", pytest.fail) is None
