"""The examples that need no device. The sounddevice one runs in tests/live."""

import re
import runpy
from pathlib import Path

import pytest
import soundfile

from echocfb.study.evaluation.levels import ratio_db
from echocfb.study.evaluation.scenes import make_scene

CHECKOUT = Path(__file__).parents[1]
EXAMPLES = CHECKOUT / "examples"


@pytest.mark.parametrize("name", ["from_speexdsp.py", "from_pywebrtc_audio.py"])
def test_a_moved_program_removes_the_echo(name, tmp_path, monkeypatch):
    scene = make_scene(seconds=6.003)
    monkeypatch.chdir(tmp_path)
    soundfile.write("mic.wav", scene.mic, scene.sample_rate)
    soundfile.write("reference.wav", scene.reference, scene.sample_rate)
    monkeypatch.setattr("sys.argv", [name, "mic.wav", "reference.wav", "clean.wav"])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    clean, _ = soundfile.read("clean.wav")
    assert len(clean) == len(scene.mic)
    assert scene.erle_db(clean, 4) > 30


def test_the_readmes_program_removes_the_echo(tmp_path, monkeypatch):
    (program,) = re.findall(r"```python\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "samples").symlink_to(CHECKOUT / "samples")
    monkeypatch.chdir(tmp_path)
    exec(program, {})
    far_end_only = {"start": 3 * 16000, "stop": 6 * 16000}
    mic, _ = soundfile.read("samples/conversation/mic.flac", **far_end_only)
    assert ratio_db(mic, soundfile.read("clean.wav", **far_end_only)[0]) > 30
