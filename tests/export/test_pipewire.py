"""The PipeWire plug-in in a host of our own. tests/live/test_plugin.py has it on a real server."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from echocfb import EchoCanceller
from echocfb.cli.main import main
from echocfb.compiled.machine_code import Precompiled
from echocfb.export import pipewire
from echocfb.study.evaluation.scenes import make_scene
from tests.export.programs import require
from tests.live.plugin import export_plugin

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="PipeWire is Linux's")
RATE = 48000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    flags = "--rate 48000 --rate 44100 --mic-channels 2 --reference-channels 6"
    return export_plugin(tmp_path_factory.mktemp("pipewire") / "plugin", flags)


@pytest.fixture(scope="module")
def host(folder):
    require("cc")
    program, source = folder.parent / "host", Path(__file__).with_name("pipewire_host.c")
    subprocess.run(
        ["cc", "-O2", "-isystem", pipewire.spa_headers(), source, "-ldl", "-o", program], check=True
    )

    def run(mic, reference, out_channels, steps, rate=RATE):
        layout = rate, mic.shape[1], out_channels, reference.shape[1]
        command = map(str, [program, folder / "libspa-aec-echocfb.so", *layout, *steps])
        done = subprocess.run(list(command), input=np.hstack([mic, reference]).tobytes(), capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return np.frombuffer(done.stdout, np.float32).reshape(-1, out_channels or mic.shape[1])

    return run


@cache
def call(rate=RATE):
    return make_scene(sample_rate=rate, seconds=6, stereo="panned", near_talk=[(5, 6)])


def channels(samples, count):
    """That all differ."""
    columns = samples.reshape(len(samples), -1).T
    return np.column_stack([np.roll(columns[n % len(columns)], 7 * n) for n in range(count)])


def in_python(mic, reference, rate=RATE, **options):
    layout = {"mic_channels": mic.shape[1], "reference_channels": reference.shape[1]}
    return EchoCanceller(rate, **layout, **options).process(mic, reference)


@pytest.mark.parametrize("rate", [48000, 44100])
def test_it_gives_pythons_samples(host, rate):
    scene, latency = call(rate), EchoCanceller(rate).latency_samples
    mic = channels(scene.mic, 1)
    output = host(mic, scene.reference, 1, [300] * (len(mic) // 300), rate)
    assert np.array_equal(output, in_python(mic, scene.reference, rate))
    aligned = np.pad(output[latency:, 0], (0, latency))
    assert scene.erle_db(aligned, 3, 5) > 25 and scene.voice_loss_db(aligned, 5, 6) < 3


@settings(max_examples=8)
@given(
    st.sampled_from([1, 2, 3, 16]),
    st.integers(1, 6),
    st.lists(st.integers(1, 300) | st.sampled_from([2048, 8192]), min_size=1, max_size=5),
)
def test_any_channels_and_quanta_give_pythons_samples(host, mic_channels, reference_channels, quanta):
    frames = sum(quanta := [*quanta, 4800])
    mic = channels(call().mic[RATE : RATE + frames], mic_channels)
    reference = channels(call().reference[RATE : RATE + frames], reference_channels)
    assert np.array_equal(host(mic, reference, mic_channels, quanta), in_python(mic, reference))


def test_an_old_module_gets_each_channel_cleaned_or_their_mean_on_all(host):
    mic, reference = channels(call().mic[:RATE], 2), call().reference[:RATE]
    assert np.array_equal(host(mic, reference, 0, [4800] * 10), in_python(mic, reference))
    mic[:, 0] = 0  # the voice is on an interface's second input
    mono = in_python(mic.mean(axis=1, keepdims=True), reference)
    assert mono.any() and np.array_equal(
        host(mic, reference, 0, ["mono=true", *[4800] * 10]), mono[:, [0, 0]]
    )
    assert np.array_equal(host(mic, reference, 1, [4800] * 10), mono)


def test_its_arguments_are_the_cancellers(host):
    mic, reference = channels(call().mic[: 2 * RATE], 1), call().reference[: 2 * RATE]
    output = host(mic, reference, 1, ["strength=0.9", "denoise=true", "mic_delay_ms=12.5", *[4800] * 20])
    assert np.array_equal(output, in_python(mic, reference, strength=0.9, denoise=True, mic_delay_ms=12.5))


def test_nothing_of_one_recording_reaches_the_next(host):
    mic = channels(np.pad(call().near[-4800:], (0, 4800)), 1)
    output = host(mic, np.zeros_like(mic), 1, [4800, "stop", 4800])
    assert output[4700:4800].any() and np.abs(output[4800:]).max() < 1e-6


@pytest.mark.parametrize(
    "rate, layout, arguments, cause",
    [
        (96000, (1, 1, 2), [], "sample_rate was not exported.* 96000 Hz"),
        (RATE, (17, 17, 2), [], "mic_channels must be from 1 to 16.* 17 microphone"),
        (RATE, (1, 1, 7), [], "--reference-channels.* 7 reference"),
        (RATE, (4, 2, 2), [], "one channel, or as many as the microphone"),
        (RATE, (1, 1, 2), ["strength=firm"], "must be numbers"),
        (RATE, (1, 1, 2), ["strength=7"], "strength must be from 0 to 1"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_cause_in_the_log(host, rate, layout, arguments, cause):
    mic, reference = (np.zeros((0, count), np.float32) for count in layout[::2])
    with pytest.raises(RuntimeError, match=f"(?s)echocfb: .*{cause}.*refused"):
        host(mic, reference, layout[1], arguments, rate)


def test_it_needs_only_the_c_library_and_no_lock(folder):
    require("readelf")
    tables = subprocess.check_output(
        ["readelf", "-Wd", "--dyn-syms", folder / "libspa-aec-echocfb.so"], text=True
    )
    assert set(re.findall(r"NEEDED.*\[(\w+)", tables)) <= {"libc", "libm"}
    assert "malloc" in tables and not re.search(r"pthread_|mtx_|sem_|syscall|__atomic", tables)


def test_the_configuration_has_the_exports_rate_and_channels(folder):
    arguments = json.loads((folder / "echocfb.conf").read_text())["context.modules"][-1]["args"]
    counts = [len(arguments[f"{stream}.props"]["audio.position"]) for stream in ("capture", "source", "sink")]
    assert (arguments["audio.rate"], counts, arguments["aec.args"]["mono"]) == (48000, [2, 2, 6], False)


@pytest.mark.parametrize(
    "flags, hidden, message",
    [
        ("--rate 16000", {}, "48000 or 44100 Hz, not at 16000"),
        ("", {"pipewire.INCLUDE_FOLDERS": ()}, "apt-get install libspa-0.2-dev"),
        ("", {"linker.find_spec": lambda _: None}, "[export]"),
    ],
)
def test_what_is_wrong_is_named_before_anything_is_compiled(
    folder, flags, hidden, message, tmp_path, monkeypatch
):
    monkeypatch.delenv("CPATH", raising=False)
    monkeypatch.delattr(Precompiled, "linkable_object")
    for name, value in hidden.items():
        monkeypatch.setattr(f"echocfb.export.{name}", value)
    result = CliRunner().invoke(main, ["export", str(tmp_path), "--host", "pipewire", *flags.split()])
    assert result.exit_code == 1 and message in result.output and not any(tmp_path.iterdir())
