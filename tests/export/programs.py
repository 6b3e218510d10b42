"""Builds C programs on an exported library, and takes their steps in Python too."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from echocfb import EchoCanceller
from echocfb.cli.main import main
from echocfb.study.evaluation.scenes import make_scene

DRIVER = Path(__file__).with_name("driver.c")
STRICT = ["-Wall", "-Wextra", "-Werror"]
NUMBERS = ("erle_db", "linear_erle_db", "delay_ms", "drift_ppm", "mixing_weight", "voice_probability")


@dataclass
class Result:
    output: np.ndarray
    statuses: list[str]
    numbers: np.ndarray  # For each `stats`: the latency, then NUMBERS.
    cpu: str = ""


def missing(what):
    (pytest.fail if "CI" in os.environ else pytest.skip)(f"{what} is not installed")


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            missing(program)


def readelf(path, *flags):
    require("readelf")
    return subprocess.check_output(["readelf", "--wide", *flags, path], text=True)


def export(folder, flags):
    result = CliRunner().invoke(main, ["export", str(folder), *flags.split()], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return folder


def build(library, *flags, sources=(DRIVER,), compiler=("cc",), name="program"):
    require(compiler[0])
    program = library.parent / name
    command = [
        *compiler,
        "-I",
        library,
        *sources,
        *sorted(library.glob("*.[coa]")),
        "-lm",
        "-o",
        program,
        *flags,
    ]
    subprocess.run(command, check=True)
    return program


@cache
def call(rate):
    """The delay steps at 3 s, and the local person talks from 6 s."""
    return make_scene(sample_rate=rate, seconds=8, delay_step=(3, 40), near_talk=[(6, 8)])


def every_step(rate):
    """Through `call`, with pieces shorter than a block and longer than the kernel's buffers."""
    start = f"stats f0 f1 i7 f{rate // 2 - 8} reset stats f{rate} i{rate * 3 // 2} stats hint"
    return f"{start} f{3 * rate} stats i{rate} stats s{rate} stats".split()


def in_c(command, folder, rate, steps, mic, reference):
    mic.tofile(folder / "mic.raw"), reference.tofile(folder / "reference.raw")
    (folder / "out.raw").unlink(missing_ok=True)
    printed = subprocess.check_output([*command, str(rate), *steps], cwd=folder, text=True)
    cpu, *rows = (line.split(",") for line in printed.splitlines())
    output = np.fromfile(folder / "out.raw", np.float32).reshape(-1, *mic.shape[1:])
    return Result(output, [row[0] for row in rows], np.array([row[1:] for row in rows], float), cpu[0])


def in_python(rate, steps, mic, reference, **options):
    canceller, outputs, reports, start = EchoCanceller(rate, **options), [mic[:0]], [], 0
    actions = {
        "reset": canceller.reset,
        "hint": canceller.expect_delay_change,
        "stats": lambda: reports.append(canceller.stats),
    }
    for step in steps:
        if step in actions:
            actions[step]()
            continue
        piece = slice(start, start := start + int(step[1:]))
        if step[0] == "i":
            integers = (np.int16(side[piece] * 32768) for side in (mic, reference))
            outputs.append(canceller.process(*integers) / np.float32(32768))
        else:
            outputs.append(canceller.process(mic[piece], reference[piece] * (step[0] == "f")))
    numbers = [[canceller.latency_samples, *(getattr(stats, name) for name in NUMBERS)] for stats in reports]
    return Result(np.concatenate(outputs), [stats.status for stats in reports], np.array(numbers, float))


def both(command, folder, rate=16000, **options):
    given = (rate, every_step(rate), call(rate).mic, call(rate).reference)
    return in_c(command, folder, *given), in_python(*given, **options)


def assert_equal(result, expected):
    assert np.array_equal(result.output, expected.output)
    assert result.statuses == expected.statuses
    assert np.array_equal(result.numbers, expected.numbers, equal_nan=True)


def assert_equal_but_for_rounding(result, expected):
    """Other instructions sum in another order, and the network's integer inputs then round the other way."""
    difference_db = 20 * np.log10((result.output - expected.output).std() / expected.output.std() + 1e-20)
    print(f"{result.cpu}: the difference from Python is {difference_db:.0f} dB")
    assert difference_db < -60
    assert result.statuses == expected.statuses
    assert np.allclose(result.numbers, expected.numbers, rtol=0.01, atol=0.1, equal_nan=True)
