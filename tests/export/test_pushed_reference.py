"""The queue, the settings of run time and the further outputs, in C."""

import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb import EchoCanceller, PushCanceller
from echocfb.compiled.targets import best_cpu
from echocfb.study.evaluation.field_cases.loopbacks import CASES, LOOPBACK_RATE, ONE_OF_EACH_KIND
from echocfb.study.evaluation.scenes import make_scene
from tests.export.programs import STRICT, build, call, export

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the compilers' flags are Linux's")
RATE, HERE = 16000, Path(__file__).parent
CONFIG = {
    "mic_channels": 1,
    "reference_channels": 1,
    "reference_rate": RATE,
    "queue_ms": 10_000,
    "mic_delay_ms": 0,
    "strength": 0.5,
    "denoise": 0,
    "in_hosts_memory": 0,
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return export(tmp_path_factory.mktemp("c") / "lib", f"--rate {RATE} --cpu {best_cpu()}")


@pytest.fixture(scope="module")
def program(library):
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    return build(library, "-O2", *STRICT, *checks, sources=[HERE / "pushing.c"])


def in_c(program, steps, mic, reference, **config):
    """What it printed, then the output, the linear output and the voice probability."""
    folder = program.parent
    np.float32(mic).tofile(folder / "mic.raw"), np.float32(reference).tofile(folder / "reference.raw")
    command = [program, *map(str, [RATE, *(CONFIG | config).values()])]
    text = "".join(f"{name} {number}\n" for name, number in steps)
    printed = subprocess.check_output(command, cwd=folder, input=text, text=True).splitlines()
    paths = [folder / f"{name}.raw" for name in ("out", "linear", "voice")]
    return printed, *(np.fromfile(path, np.float32) for path in paths if path.exists())


def in_python(steps, mic, reference, queue_ms=None, in_hosts_memory=None, **options):
    is_paired = any("paired" in name for name, _ in steps)
    canceller = (EchoCanceller if is_paired else PushCanceller)(RATE, **options)
    sides, printed, results = {"mic": mic, "reference": reference}, [], [[[]], [[]], [[]]]

    def take(side, frames, name):
        taken, sides[side] = np.split(np.float32(sides[side]), [frames])
        return np.int16(taken * 32768) if "16" in name else taken

    for name, number in steps:
        if "push" in name:
            canceller.push_reference(take("reference", number, name))
        elif name in ("flush", "resume"):
            getattr(canceller, f"{name}_reference")(number)
        elif name in ("pause", "reset"):
            canceller.pause_reference() if name == "pause" else canceller.reset()
        elif name == "stats":
            stats, queued_ms = canceller.stats, getattr(canceller, "queued_ms", 0)
            numbers = (queued_ms, stats.erle_db, np.nan if stats.delay_ms is None else stats.delay_ms)
            printed.append(f"{stats.status},{canceller.latency_samples}" + ",{:.3f}" * 3)
            printed[-1] = printed[-1].format(*numbers)
        else:
            audio = [take(side, number, name) for side in ("mic", "reference")[: 1 + is_paired]]
            outputs = (
                vars(canceller.process_all(*audio)).values() if "all" in name else [canceller.process(*audio)]
            )
            for result, output in zip(results, outputs, strict=False):
                result.append(output.ravel() / (32768 if output.dtype == np.int16 else 1))
    return printed, *(np.concatenate(result, dtype=np.float32) for result in results)


def assert_same(program, *given, **config):
    (printed, *outputs), (expected, *wanted) = in_c(program, *given, **config), in_python(*given, **config)
    assert printed == expected
    assert all(np.array_equal(*pair) for pair in zip(outputs, wanted, strict=True))
    return outputs[0]


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_a_loopback_is_kept_in_step_with_pythons_samples(program, name):
    loopback = CASES[name].make()
    steps = [
        step for mic, pushed in loopback.calls() for step in (("push", len(pushed)), ("process", len(mic)))
    ]
    given = ([*steps, ("stats", 0)], loopback.mic, loopback.reference)
    output = assert_same(program, *given, reference_rate=LOOPBACK_RATE)
    assert CASES[name].worst_removed_db(loopback, np.roll(output, -RATE // 50)) > 25


FRAMES = st.integers(0, 300) | st.integers(8000, 9000)
AUDIO = st.tuples(st.sampled_from(["push", "push16", "process", "process16", "all", "all16"]), FRAMES)
ORDERS = st.tuples(st.sampled_from(["flush", "pause", "resume", "reset"]), st.sampled_from([0, 0.3, 20, 1e9]))


@settings(max_examples=25)
@given(st.lists(AUDIO | AUDIO | ORDERS, max_size=14), st.sampled_from([8000, 16000, 22050, 44101, 192000]))
def test_any_steps_give_pythons_result(program, steps, rate):
    steps = [*steps, ("all", 500), ("stats", 0)]
    assert_same(program, steps, call(RATE).mic, call(RATE).reference, reference_rate=rate, queue_ms=16_000)


@pytest.mark.parametrize("in_hosts_memory", [0, 1])
@pytest.mark.parametrize("options", [{"strength": 0.9}, {"denoise": True, "mic_delay_ms": 33.3}])
def test_channels_and_settings_are_chosen_at_run_time(program, options, in_hosts_memory):
    scene = make_scene(seconds=3, stereo="independent")
    mic = np.column_stack([0 * scene.mic, scene.mic, -scene.echo / 2])
    config = {name: +value for name, value in options.items()}  # No bools for C.
    config |= {"mic_channels": 3, "reference_channels": 2, "in_hosts_memory": in_hosts_memory}
    paired = [("paired_all", 999), ("reset", 0), ("paired_all", RATE), ("paired_all16", RATE), ("stats", 0)]
    assert_same(program, paired, mic, scene.reference, **config)
    pushed, played = (
        [("push", 48_000), ("all", 2 * RATE), ("stats", 0)],
        soxr.resample(scene.reference, RATE, 24000),
    )
    assert_same(program, pushed, mic, played, reference_rate=24000, **config)


def test_a_strength_that_is_set_reaches_every_microphone_and_outlasts_a_reset(program):
    scene, steps = call(RATE), [("paired_all", RATE), ("reset", 0), ("paired_all", RATE)]
    given = (np.column_stack([scene.mic, -scene.echo / 2]), scene.reference)
    setting = [("strength", value) for value in (0.9, 1.1, -0.1, "nan")]
    printed, output, *_ = in_c(program, setting + steps, *given, mic_channels=2)
    assert printed == ["refused"] * 3
    assert np.array_equal(output, in_python(steps, *given, mic_channels=2, strength=0.9)[1])


def test_a_full_queue_and_bad_orders_are_refused_and_lose_nothing(program):
    steps = [("push", 1000), ("push", 1000), ("flush", -1), ("resume", "nan"), *[("resume", 0)] * 65]
    steps += [("process", 160), ("pause", 0), ("push", 1000), ("stats", 0)]
    printed = in_c(program, steps, call(RATE).mic, call(RATE).reference, queue_ms=100)[0]
    assert printed[:-1] == ["took 600", "refused", "refused", "refused", "took 160"]
    assert printed[-1].split(",")[2] == "100.000"


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "mic_channels": [0, 17],
        "reference_channels": [0, 3],
        "reference_rate": [7999, 192_001],
        "queue_ms": [-1, 600_001, "nan"],
        "mic_delay_ms": [-1, 1001],
        "strength": [1.1, "nan"],
    }.items(),
)
def test_a_bad_setting_is_named(program, name, values):
    for value in values:
        assert in_c(program, [], [], [], **{name: value})[0][0].startswith(f"{name} must be")


def test_two_threads_need_no_lock_and_pass_the_thread_sanitizer(library, tmp_path):
    sources, scene = [HERE / "two_threads.c"], call(RATE)
    program = build(library, "-O1", "-pthread", "-fsanitize=thread", sources=sources, name="two_threads")
    scene.mic.tofile(tmp_path / "mic.raw"), scene.reference.tofile(tmp_path / "reference.raw")
    # Older sanitizers cannot start under a newer kernel's random addresses. Some containers forbid this cure.
    fixed_addresses = ["setarch", platform.machine(), "-R"]
    may_fix = subprocess.run([*fixed_addresses, "true"], capture_output=True).returncode == 0
    done = subprocess.run([*fixed_addresses * may_fix, program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    expected = EchoCanceller(RATE).process(scene.mic, scene.reference)[: 3 * RATE]
    assert np.array_equal(np.fromfile(tmp_path / "out.raw", np.float32), expected)
