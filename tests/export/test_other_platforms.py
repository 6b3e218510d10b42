"""The exported library on other CPUs and systems, from x86-64 Linux. `.ci/run` has a step for each mark."""

import os
import subprocess
import sys

import pytest

from echocfb.compiled.targets import best_cpu
from echocfb.export.platforms import TRIPLES
from tests.export.programs import (
    STRICT,
    assert_equal,
    assert_equal_but_for_rounding,
    both,
    build,
    export,
    require,
)

RATES = "--rate 16000 --rate 48000"


@pytest.mark.cross
def test_each_x86_cpu_gets_the_fastest_level_that_it_runs(tmp_path):
    require("qemu-x86_64")
    program = build(export(tmp_path / "lib", RATES))
    result, expected = both([program], tmp_path)
    assert_equal(result, expected)
    assert result.cpu == best_cpu()
    for model, level in {"qemu64": "x86-64", "Haswell": "x86-64-v3"}.items():
        result, expected = both(["qemu-x86_64", "-cpu", model, program], tmp_path)
        assert_equal_but_for_rounding(result, expected)
        assert result.cpu == level
    for feature in ("avx", "avx2", "fma", "f16c", "bmi1", "bmi2", "movbe", "abm", "xsave"):
        command = ["qemu-x86_64", "-cpu", f"Haswell,-{feature}", program, "16000"]
        assert subprocess.check_output(command, cwd=tmp_path) == b"x86-64\n", feature
    program = build(export(tmp_path / "lib", f"{RATES} --cpu x86-64-v3"))
    assert subprocess.check_output(["qemu-x86_64", "-cpu", "qemu64", program, "16000"]) == b"NULL\n"


@pytest.mark.cross
def test_arm64_under_qemu(tmp_path):
    require("qemu-aarch64")
    library = export(tmp_path / "lib", f"{RATES} --target arm64-linux")
    program = build(library, *STRICT, "-static", compiler=["aarch64-linux-gnu-gcc"])
    for rate in (16000, 48000):  # The oldest core of the family, as in a Raspberry Pi 3.
        assert_equal_but_for_rounding(*both(["qemu-aarch64", "-cpu", "cortex-a53", program], tmp_path, rate))


@pytest.fixture
def wine(tmp_path, monkeypatch):
    require("wine")
    monkeypatch.setenv("WINEPREFIX", str(tmp_path / "wine"))
    monkeypatch.setenv("WINEDEBUG", "-all")
    monkeypatch.setenv("WINEDLLOVERRIDES", "mscoree,mshtml=")  # Or it offers to download them.
    yield "wine"
    subprocess.run(["wineserver", "--wait"], env=os.environ)


def run_on_windows(flags, wine, folder):
    library = export(folder / "lib", f"{RATES} --target x86_64-windows {flags}")
    program = build(library, *STRICT, compiler=["x86_64-w64-mingw32-gcc"], name="program.exe")
    for rate in (16000, 48000):
        assert_equal_but_for_rounding(*both([wine, program], folder, rate))


@pytest.mark.cross
def test_mingw_under_wine(wine, tmp_path):
    run_on_windows(f"--cpu {best_cpu()}", wine, tmp_path)


@pytest.mark.every_target
@pytest.mark.parametrize("cpu", ["x86-64", "x86-64-v3"])
def test_the_lower_levels_under_wine(cpu, wine, tmp_path):
    run_on_windows(f"--cpu {cpu}", wine, tmp_path)


@pytest.mark.every_target
def test_the_per_sample_engine(tmp_path):
    program = build(export(tmp_path / "lib", f"{RATES} --components nlms --tail-ms 32 --cpu {best_cpu()}"))
    assert_equal(*both([program], tmp_path, components="nlms", tail_ms=32))


@pytest.mark.every_target
@pytest.mark.parametrize("target", TRIPLES)
def test_it_links_against_the_targets_c_library(target, tmp_path):
    """Zig's compiler brings each system's headers and symbols: musl's for Linux, MinGW's for Windows."""
    system = target.replace("arm64", "aarch64").removesuffix("-msvc")
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", system]
    library = export(tmp_path / "lib", f"{RATES} --target {target}")
    if target == "x86_64-windows-msvc":  # A marker that only Microsoft's C library defines.
        (library / "marker.c").write_text("int _fltused;\n")
    assert build(library, *STRICT, compiler=compiler).is_file()
