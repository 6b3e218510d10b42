"""The exported library as part of someone's program: their build system, their debugger and their guards."""

import re
import shutil
import subprocess
import sys

import pytest

from echocfb.compiled.targets import best_cpu
from echocfb.export.platforms import own_target
from tests.export.programs import DRIVER, assert_equal, both, build, export, readelf, require

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the compilers' flags are Linux's")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Moved after the export, to a name with a space."""
    folder = tmp_path_factory.mktemp("c")
    return export(folder / "lib", f"--rate 16000 --cpu {best_cpu()}").rename(folder / "my library")


@pytest.mark.parametrize(
    ("language", "source", "line"),
    [
        ("C", "app.c", 'include("{}/echocfb-config.cmake")'),
        ("CXX", "app.cpp", 'find_package(echocfb REQUIRED PATHS "{}")\nfind_package(echocfb REQUIRED)'),
    ],
)
def test_cmake(language, source, line, library, tmp_path):
    require("cmake", "make", "cc", "c++")
    shutil.copy(DRIVER, tmp_path / source)
    (tmp_path / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.12)\nproject(app {language})\n{line.format(library)}\n"
        f"add_executable(app {source})\ntarget_link_libraries(app PRIVATE echocfb::echocfb)\n"
    )
    for arguments in (["-B", "build"], ["--build", "build"]):
        subprocess.run(["cmake", *arguments], cwd=tmp_path, check=True)
    assert_equal(*both([tmp_path / "build/app"], tmp_path))


def test_pkg_config(library, tmp_path, monkeypatch):
    require("pkg-config", "make", "cc")
    monkeypatch.setenv("PKG_CONFIG_PATH", str(library))
    shutil.copy(DRIVER, tmp_path / "app.c")
    (tmp_path / "Makefile").write_text(
        "CFLAGS = $(shell pkg-config --cflags echocfb)\n"
        "LDLIBS = $(shell pkg-config --libs echocfb)\napp: app.o\n"
    )
    subprocess.run(["make"], cwd=tmp_path, check=True)
    assert_equal(*both([tmp_path / "app"], tmp_path))


def test_a_shared_library_keeps_its_guards_and_hides_the_kernel(library):
    flag, marks = {
        "x86_64-linux": ("-fcf-protection", "IBT, SHSTK"),
        "arm64-linux": ("-mbranch-protection=standard", "BTI, PAC"),
    }[own_target()]
    # Not every system's own start files have the marks.
    shared = build(library, flag, "-shared", "-fPIC", "-nostartfiles", sources=(), name="libechocfb.so")
    assert marks in readelf(shared, "--notes")
    exported = re.findall(r"DEFAULT +\d+ (\S+)", readelf(shared, "--dyn-syms"))
    declared = re.findall(r"\b(echocfb_\w+)\(", (library / "echocfb.h").read_text())
    assert sorted(exported) == sorted(declared)


def test_every_function_of_the_kernel_has_an_unwind_table(library):
    (kernel,) = library.glob("*.o")
    sizes = [int(size, 0) for size in re.findall(r"(\w+) FUNC ", readelf(kernel, "--syms"))]
    spans = re.findall(r"FDE .* pc=(\w+)\.\.(\w+)", readelf(kernel, "--debug-dump=frames"))
    assert sizes and sorted(sizes) == sorted(int(end, 16) - int(start, 16) for start, end in spans)
