import csv
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocfb import EchoCanceller
from echocfb.study.evaluation.scenes import make_scene
from tools.quality.words import longest_run, onset_delay_ms


def probabilities(scene, **options):
    """After each call of 10 ms."""
    canceller, calls = (
        EchoCanceller(scene.sample_rate, **options),
        round(len(scene.mic) / scene.sample_rate * 100),
    )
    found = []
    for mic, reference in zip(np.split(scene.mic, calls), np.split(scene.reference, calls), strict=True):
        canceller.process(mic, reference)
        found.append(canceller.stats.voice_probability)
    return np.array(found)


@pytest.mark.parametrize("seed", range(4))
def test_echo_is_no_voice_but_a_voice_under_it_is_soon_noticed(seed):
    scene = make_scene(seed, seconds=11, near_talk=[(6, 9)], near_dbfs=-31, loudspeaker_clip=0.5)
    found = probabilities(scene)
    assert found.min() >= 0 and found.max() <= 1
    assert longest_run(found[:600] > 0.5) < 20 and found[1000:].max() < 0.5
    assert onset_delay_ms(scene.near[scene.span(6, 9)], found[600:]) <= 200


@pytest.mark.parametrize("options", [{}, {"denoise": True}, {"components": "nlms"}])
@pytest.mark.parametrize("sample_rate", [8000, 48000])
def test_with_no_playback_it_tells_a_voice_from_noise(sample_rate, options):
    scene = make_scene(sample_rate=sample_rate, seconds=4, far_talk=(), near_talk=[(2, 4)], noise_dbfs=-45)
    found = probabilities(scene, **options)
    assert found[:200].max() < 0.5 and np.mean(found[220:] > 0.5) > 0.7


def test_there_is_none_without_the_suppressor():
    assert EchoCanceller(16000, suppress=False).stats.voice_probability is None


@pytest.fixture
def paths(tmp_path):
    """A call in which the local person talks from 5 to 7 s."""
    scene = make_scene(seconds=10, near_talk=[(5, 7)])
    paths = [str(tmp_path / name) for name in ("mic.wav", "reference.wav")]
    for path, samples in zip(paths, (scene.mic, scene.reference), strict=True):
        soundfile.write(path, samples, scene.sample_rate)
    return paths


def test_the_log_shows_when_the_local_person_talked(paths, tmp_path):
    outputs = ["-o", "clean.wav", "--log", "log.csv", "--plot", "plot.png"]
    subprocess.run([sys.executable, "-m", "echocfb", "cancel", *paths, *outputs], cwd=tmp_path, check=True)
    rows = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    found = np.array([float(row["voice_probability"]) for row in rows])
    assert found[:49].max() < 0.5 < np.median(found[51:70]) and found[80:].max() < 0.5


def test_the_example_reports_one_interruption(paths, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["barge_in.py", *paths])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/barge_in.py"), run_name="__main__")
    (start_s, _, first), (end_s, _, second) = (line.split() for line in capsys.readouterr().out.splitlines())
    assert (first, second) == ("interrupted", "finished")
    assert 5.15 < float(start_s) < 5.6 and 7 < float(end_s) < 8.3
