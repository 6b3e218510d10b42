"""The examples that need no device. The sounddevice one runs in tests/live."""

import runpy
from pathlib import Path

import pytest
import soundfile

from echocfb.evaluation.scenes import make_scene

EXAMPLES = Path(__file__).parents[1] / "examples"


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
