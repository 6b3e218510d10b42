"""The exported library on other CPUs and systems, from x86-64 Linux. `.ci/run` has a step for each mark."""

import os
import re
import signal
import struct
import subprocess
import sys

import pytest

from echocfb.compiled.targets import best_cpu
from echocfb.export.platforms import TRIPLES
from tests.export.programs import (
    DRIVER,
    STRICT,
    assert_equal,
    assert_equal_but_for_rounding,
    both,
    build,
    export,
    readelf,
    require,
)

RATES = "--rate 16000 --rate 48000"
ARM64_GCC = "aarch64-linux-gnu-gcc"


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
    program = build(library, *STRICT, "-static", compiler=[ARM64_GCC])
    for rate in (16000, 48000):  # The oldest core of the family, as in a Raspberry Pi 3.
        assert_equal_but_for_rounding(*both(["qemu-aarch64", "-cpu", "cortex-a53", program], tmp_path, rate))


@pytest.mark.cross
def test_arm64_runs_with_its_branches_and_returns_guarded(tmp_path):
    """As a shared library, whose pages the loader guards even if the system's files have no marks."""
    require("qemu-aarch64")
    library = export(tmp_path / "lib", "--rate 16000 --target arm64-linux")
    flags = ["-mbranch-protection=standard", "-shared", "-fPIC", "-nostartfiles"]
    shared = build(library, *flags, sources=(), compiler=[ARM64_GCC], name="libechocfb.so")
    assert "BTI, PAC" in readelf(shared, "--notes")
    subprocess.run([ARM64_GCC, "-I", library, DRIVER, shared, "-o", tmp_path / "program"], check=True)
    command = ["qemu-aarch64", "-cpu", "max,pauth-impdef=on", "-L", "/usr/aarch64-linux-gnu", "program"]
    assert_equal_but_for_rounding(*both(command, tmp_path))
    # The guard is really on: it stops a call of a kernel whose first instruction is no landing pad.
    entry = int(re.search(r": (\w+) .* echocfb_kernel_generic\n", readelf(shared, "--syms"))[1], 16)
    with open(shared, "r+b") as file:
        file.seek(entry)  # GNU's linker puts code at its offset in the file.
        file.write(struct.pack("<I", 0xD503201F))  # nop
    assert subprocess.run([*command, "16000", "f1"], cwd=tmp_path).returncode == -signal.SIGILL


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
@pytest.mark.parametrize("target", [name for name in TRIPLES if not re.search("android|ios", name)])
def test_it_links_against_the_targets_c_library(target, tmp_path):
    """Zig's compiler brings each system's headers and symbols: musl's for Linux, MinGW's for Windows."""
    system = target.replace("arm64", "aarch64").removesuffix("-msvc")
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", system]
    library = export(tmp_path / "lib", f"{RATES} --target {target}")
    if target == "x86_64-windows-msvc":  # A marker that only Microsoft's C library defines.
        (library / "marker.c").write_text("int _fltused;\n")
    assert build(library, *STRICT, compiler=compiler).is_file()


@pytest.mark.every_target
def test_the_arm64_plugin_links(tmp_path):
    plugin = export(tmp_path, "--host ladspa --rate 16000 --target arm64-linux") / "echocfb_ladspa.so"
    assert "AArch64" in readelf(plugin, "--file-header")


@pytest.mark.every_target
def test_androids_arm64_object_leaves_x18_alone_and_runs_in_a_linux_program(tmp_path):
    require("qemu-aarch64")
    library = export(tmp_path / "lib", f"{RATES} --target arm64-android")
    program = build(library, *STRICT, "-static", compiler=[ARM64_GCC])
    for rate in (16000, 48000):
        assert_equal_but_for_rounding(*both(["qemu-aarch64", "-cpu", "cortex-a53", program], tmp_path, rate))
    code = subprocess.check_output(["aarch64-linux-gnu-objdump", "-d", *library.glob("*.o")], text=True)
    assert re.search(r"\b[xw]19\b", code) and not re.search(r"\b[xw]18\b", code)


@pytest.mark.every_target
def test_androids_x86_object_runs_in_a_linux_program(tmp_path):
    library = export(tmp_path / "lib", f"{RATES} --target x86_64-android --cpu x86-64")
    assert_equal_but_for_rounding(*both([build(library, *STRICT)], tmp_path))


@pytest.mark.every_target
@pytest.mark.parametrize(
    ("flags", "platform"),
    [("arm64-ios", 2), ("arm64-ios-simulator", 7), ("x86_64-ios-simulator --cpu x86-64", 7)],
)
def test_an_ios_object_names_its_platform(flags, platform, tmp_path):
    """Apple's linker refuses any other. To link one takes Apple's SDK."""
    (kernel,) = export(tmp_path, f"--rate 16000 --target {flags}").glob("*.o")
    build_version = struct.pack("<3I", 0x32, 24, platform)  # Mach-O's command, its size and its first field.
    assert build_version in kernel.read_bytes()[:4096]
