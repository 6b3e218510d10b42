"""The exported library on this machine. It holds only this CPU's level, since each takes a while to build."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb import EchoCanceller
from echocfb.cli.main import main
from echocfb.compiled.targets import best_cpu
from echocfb.study.evaluation.scenes import make_scene
from tests.export.programs import (
    DRIVER,
    STRICT,
    assert_equal,
    both,
    build,
    call,
    every_step,
    export,
    in_c,
    in_python,
    require,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the compilers' flags are Linux's")
EXAMPLES = Path(__file__).parents[2] / "examples"
THIS_CPU = f"--cpu {best_cpu()}"


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return export(tmp_path_factory.mktemp("c") / "lib", f"--rate 16000 --rate 44100 --rate 48000 {THIS_CPU}")


@pytest.fixture(scope="module")
def driver(library):
    return build(library, "-O2", "-std=c99", "-pedantic", *STRICT, "-Wl,--fatal-warnings", name="driver")


@pytest.mark.parametrize("rate", [16000, 44100, 48000])
def test_c_gives_pythons_samples_and_statistics(driver, rate, tmp_path):
    result, expected = both([driver], tmp_path, rate)
    assert_equal(result, expected)
    assert result.cpu == best_cpu() and call(rate).erle_db(result.output, 5, 6) > 25


def test_the_hint_takes_effect(driver, tmp_path):
    scene, steps = call(16000), every_step(16000)
    unhinted = [step for step in steps if step != "hint"]
    outputs = [
        in_c([driver], tmp_path, 16000, each, scene.mic, scene.reference).output for each in (steps, unhinted)
    ]
    assert not np.array_equal(*outputs)


PIECES = st.builds("{}{}".format, st.sampled_from("ffis"), st.integers(0, 300) | st.integers(8000, 9000))


@settings(max_examples=20)
@given(st.lists(PIECES | st.sampled_from(["reset", "hint", "stats"]), max_size=12))
def test_any_steps_give_pythons_result(driver, steps):
    given = (16000, steps, call(16000).mic, call(16000).reference)
    assert_equal(in_c([driver], driver.parent, *given), in_python(*given))


def test_broken_samples_are_silence_as_in_python(driver, tmp_path):
    mic, reference = call(16000).mic.copy(), call(16000).reference.copy()
    mic[9000:9003] = reference[20000:20003] = np.nan, np.inf, -1e30
    result = in_c([driver], tmp_path, 16000, ["f40000"], mic, reference)
    assert_equal(result, in_python(16000, ["f40000"], mic, reference))


@pytest.mark.parametrize("rate", [8000, 0, -16000])
def test_a_rate_that_was_not_exported_gives_null(driver, rate):
    assert subprocess.check_output([driver, str(rate)]) == b"NULL\n"


def test_the_sanitizers_find_nothing(library, tmp_path):
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-DECHOCFB_USE_CALLOC"]
    assert_equal(*both([build(library, *checks)], tmp_path))


def test_it_builds_as_cxx_and_as_a_shared_library(library, tmp_path):
    assert_equal(*both([build(library, *STRICT, compiler=["c++"])], tmp_path))
    shared = build(library, "-shared", "-fPIC", "-Wl,-z,text,-z,defs", sources=(), name="libechocfb.so")
    subprocess.run(["cc", "-I", library, DRIVER, shared, "-o", tmp_path / "linked"], check=True)
    assert_equal(*both([tmp_path / "linked"], tmp_path))


def test_instances_on_threads_are_independent_and_allocate_nothing(library, tmp_path):
    wraps = "-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=mmap"
    program = build(library, "-pthread", wraps, sources=[Path(__file__).with_name("threads.c")])
    scene = call(16000)
    scene.mic.tofile(tmp_path / "mic.raw"), scene.reference.tofile(tmp_path / "reference.raw")
    assert subprocess.check_output(program, cwd=tmp_path) == b"4 equal, 8 allocations to create, 0 after\n"
    expected = EchoCanceller(16000).process(scene.mic, scene.reference)
    assert np.array_equal(np.fromfile(tmp_path / "out.raw", np.float32), expected[:48000])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--no-suppress --tail-ms 64 --delay-ms 55", {"suppress": False, "tail_ms": 64, "delay_ms": 55}),
        (
            "--denoise --strength 1 --topology handover",
            {"denoise": True, "strength": 1, "topology": "handover"},
        ),
    ],
)
def test_the_flags_fix_the_settings_and_the_channels(flags, options, tmp_path):
    library = export(
        tmp_path / "lib", f"--rate 8000 --mic-channels 3 --reference-channels 2 {THIS_CPU} {flags}"
    )
    scene = make_scene(sample_rate=8000, seconds=8, stereo="independent")
    given = (
        8000,
        every_step(8000),
        np.column_stack([scene.mic, scene.echo, -scene.mic / 2]),
        scene.reference,
    )
    expected = in_python(*given, mic_channels=3, reference_channels=2, **options)
    assert_equal(in_c([build(library)], tmp_path, *given), expected)


def test_another_export_replaces_the_first_and_keeps_other_files(tmp_path):
    for name in ("echocfb_kernel_other.o", "echocfb.h", "mine.o"):
        (tmp_path / name).write_text("earlier")
    export(tmp_path, f"--rate 16000 {THIS_CPU} --force")
    assert [path.name for path in tmp_path.iterdir() if path.read_bytes() == b"earlier"] == ["mine.o"]


def test_an_export_is_the_same_every_time(library, tmp_path):
    flags = f"export {tmp_path} --rate 48000 --rate 16000 --rate 44100 --rate 16000 {THIS_CPU}"
    subprocess.run([sys.executable, "-m", "echocfb", *flags.split()], check=True)
    assert all(path.read_bytes() == (tmp_path / path.name).read_bytes() for path in library.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rate 16000 --rate 96000", "sample_rate must be"),
        ("--rate 16000 --target arm64-linux --cpu x86-64", "arm64-linux has no CPU level 'x86-64'"),
        ("--rate 16000 --target arm32-linux", "arm64-linux"),
        ("--rate 16000 --denoise --no-suppress", "excludes"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(flags, message, tmp_path):
    result = CliRunner().invoke(main, ["export", str(tmp_path / "lib"), *flags.split()])
    assert result.exit_code in (1, 2) and message in result.stderr and not list(tmp_path.iterdir())


def c_example(library):
    return [build(library, *STRICT, sources=[EXAMPLES / "c/clean.c"])]


def rust_example(library):
    require("cargo")
    variables = {"ECHOCFB_DIR": str(library), "CARGO_TARGET_DIR": str(library.parent / "target")}
    command = ["cargo", "build", "--offline", "--manifest-path", EXAMPLES / "rust/Cargo.toml"]
    subprocess.run(command, env=os.environ | variables, check=True)
    return [library.parent / "target/debug/clean"]


@pytest.mark.parametrize("example", [c_example, rust_example])
def test_the_examples_give_pythons_samples(example, library, tmp_path):
    mic, reference = (np.int16(side[:40001] * 32768) for side in (call(16000).mic, call(16000).reference))
    mic.tofile(tmp_path / "mic.raw"), reference[:39000].tofile(tmp_path / "reference.raw")
    reference[39000:] = 0
    subprocess.run([*example(library), "mic.raw", "reference.raw", "clean.raw"], cwd=tmp_path, check=True)
    expected = EchoCanceller(16000).process(mic, reference)
    assert np.array_equal(np.fromfile(tmp_path / "clean.raw", np.int16), expected)
