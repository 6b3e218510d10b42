"""The LADSPA plug-in, in FFmpeg, in the SDK's analyser and in a strict host of our own."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from echocfb import EchoCanceller
from echocfb.cli.main import main
from echocfb.compiled.machine_code import Precompiled
from echocfb.compiled.targets import best_cpu
from echocfb.export import ladspa, linker
from echocfb.study.evaluation.scenes import make_scene
from tests.export.programs import STRICT, call, export, missing, readelf, require

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the plug-in is for Linux")


def export_plugin(folder, flags):
    require("analyseplugin")  # It comes with the header.
    if not find_spec("ziglang"):
        missing("ziglang")
    return export(folder, f"--host ladspa --cpu {best_cpu()} {flags}") / "echocfb_ladspa.so"


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    return export_plugin(tmp_path_factory.mktemp("ladspa") / "my plug-ins", "--rate 16000 --rate 48000")


@cache
def ffmpeg():
    """The test extra's build comes first on the path, and cannot load plug-ins."""
    for folder in os.get_exec_path():
        program = shutil.which("ffmpeg", path=folder)
        if program and b" ladspa " in subprocess.check_output([program, "-v", "error", "-filters"]):
            return program
    return missing("a host for LADSPA")


def in_ffmpeg(plugin, rate, mic, reference, options="", before=""):
    audio = np.column_stack([mic, reference]).astype(np.float32)
    source = f"-f f32le -ar {rate} -ac {audio.shape[1]} -i -".split()
    graph = f"{before}ladspa=file={plugin}:plugin=echocfb{options}"
    command = [ffmpeg(), "-v", "error", *source, "-af", graph, "-f", "f32le", "-"]
    done = subprocess.run(command, input=audio.tobytes(), capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return np.frombuffer(done.stdout, np.float32).reshape(-1, *mic.shape[1:])


def in_python(rate, mic, reference, **options):
    return EchoCanceller(rate, **options).process(mic, reference)


@pytest.mark.parametrize("rate", [16000, 48000])
def test_ffmpeg_gives_pythons_samples(plugin, rate):
    given = (rate, call(rate).mic, call(rate).reference)
    output = in_ffmpeg(plugin, *given)
    assert np.array_equal(output, in_python(*given)) and call(rate).erle_db(output, 2, 3) > 25


def test_the_manuals_command_lines_the_output_up_with_the_microphone(plugin, tmp_path):
    manual = Path(__file__).parents[2] / "docs/ladspa.md"
    command = re.search(r"^    (ffmpeg .*?clean.wav)$", manual.read_text(), re.MULTILINE | re.DOTALL)[1]
    (tmp_path / "plugin").symlink_to(plugin.parent)
    mic, reference = call(16000).mic, call(16000).reference[:-5000]  # The playback ends first.
    for name, samples in (("mic.wav", mic), ("reference.wav", reference)):
        soundfile.write(tmp_path / name, samples, 16000, "FLOAT")
    subprocess.run(command.replace("ffmpeg", f"{ffmpeg()} -nostdin", 1), shell=True, cwd=tmp_path, check=True)
    expected = in_python(16000, np.pad(mic, (0, 320)), np.pad(reference, (0, 5320)))[320:]
    assert np.allclose(soundfile.read(tmp_path / "clean.wav")[0], expected, rtol=0, atol=2**-15)


def test_the_control_sets_the_strength_while_it_runs(plugin):
    scene = make_scene(seconds=8, near_talk=[(4, 8)])
    given = (16000, scene.mic, scene.reference)
    gentle, firm = (in_python(*given, strength=strength) for strength in (0, 1))
    assert np.array_equal(in_ffmpeg(plugin, *given, ":controls=c0=1"), firm)
    changed = in_ffmpeg(plugin, *given, ":controls=c0=0", before="asendcmd=c='4 ladspa c0 1',")
    assert np.array_equal(changed[:64000], gentle[:64000])
    assert (changed - firm)[80000:].std() < 0.1 * (gentle - firm)[80000:].std()


def test_a_rate_that_was_not_exported_is_named(plugin):
    with pytest.raises(RuntimeError, match=r"runs at 44100 Hz, .* exported for 16000, 48000 Hz.*--rate"):
        in_ffmpeg(plugin, 44100, np.zeros(100), np.zeros(100))


def test_the_flags_give_it_more_ports_and_fix_its_settings(tmp_path):
    plugin = export_plugin(tmp_path, "--rate 8000 --mic-channels 2 --reference-channels 2 --denoise")
    scene = make_scene(sample_rate=8000, seconds=3, stereo="independent")
    given = (8000, np.column_stack([scene.mic, -scene.echo / 2]), scene.reference)
    expected = in_python(*given, mic_channels=2, reference_channels=2, denoise=True)
    assert np.array_equal(in_ffmpeg(plugin, *given), expected)


@pytest.mark.parametrize(("frames", "in_place_of"), [(1, 2), (1000, 0), (48000, 1)])
def test_it_works_in_place_makes_no_system_call_and_activate_resets_it(plugin, frames, in_place_of, tmp_path):
    require("cc")
    source, scene = Path(__file__).with_name("ladspa_host.c"), call(16000)
    subprocess.run(["cc", *STRICT, source, "-ldl", "-o", tmp_path / "host"], check=True)
    scene.mic.tofile(tmp_path / "mic.raw"), scene.reference.tofile(tmp_path / "reference.raw")
    subprocess.run([tmp_path / "host", plugin, str(frames), str(in_place_of)], cwd=tmp_path, check=True)
    expected = in_python(16000, scene.mic[:48000], scene.reference[:48000])
    assert np.array_equal(np.fromfile(tmp_path / "out.raw", np.float32), np.tile(expected, 2))


def test_the_sdk_describes_it(plugin):
    described = subprocess.check_output(["analyseplugin", plugin], text=True)
    assert 'Label: "echocfb"' in described and "Hard Real-Time" in described
    assert re.findall(r'"(\w+)" (\w+put, \w+)', described) == [
        ("Microphone", "input, audio"),
        ("Reference", "input, audio"),
        ("Output", "output, audio"),
        ("Strength", "input, control"),
        ("latency", "output, control"),
    ]
    assert "0 to 1, default 0.5" in described


def test_it_shows_one_symbol_and_needs_only_an_old_glibc(plugin):
    symbols = readelf(plugin, "--dyn-syms")
    assert re.findall(r"DEFAULT +\d+ (\S+)", symbols) == ["ladspa_descriptor"]
    assert max(map(int, re.findall(r"GLIBC_2\.(\d+)", symbols))) <= 17


@pytest.mark.parametrize(
    ("flags", "absent", "message"),
    [
        ("--host ladspa --strength 1", "", "--strength does not apply to --host ladspa"),
        ("--host ladspa --target arm64-macos", "", "not for arm64-macos"),
        ("--host ladspa --rate 96000", "", "sample_rate must be"),
        ("--host ladspa", "header", "apt-get install ladspa-sdk"),
        ("--host ladspa", "linker", 'pip install ".[export]"'),
        ("--host web --cpu x86-64", "", "--cpu does not apply to --host web"),
        ("--host pipewire --target arm64-linux", "", "--target does not apply to --host pipewire"),
        ("--host c", "", "--rate"),
    ],
)
def test_what_is_wrong_is_named_before_anything_compiles(flags, absent, message, tmp_path, monkeypatch):
    (tmp_path / "ladspa.h").touch()
    monkeypatch.setenv("CPATH", "" if absent == "header" else str(tmp_path))
    monkeypatch.setattr(ladspa, "SYSTEM_INCLUDES", ())
    monkeypatch.setattr(linker, "find_spec", lambda name: None if absent == "linker" else name)
    monkeypatch.delattr(Precompiled, "linkable_object")
    result = CliRunner().invoke(main, ["export", str(tmp_path / "plugin"), *flags.split()])
    assert result.exit_code in (1, 2) and message in result.stderr and not (tmp_path / "plugin").exists()
