"""What `live` does to files that are there already."""

import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.live.clocks.ring import Ring
from echocfb.live.counters import Dropouts
from echocfb.live.ending import Ending
from echocfb.live.writers import RECORDED_NAMES, Target, Writers


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(paths, frames, may_replace=True):
    (ring := Ring(44100, 1)).write(np.full((frames, 1), 0.25, np.float32))
    writers = Writers(44100, Ending(), Dropouts())
    writers.no_more_audio()
    writers.write_files([Target(path, ring, "PCM_16", may_replace) for path in paths])


@pytest.mark.parametrize("name", RECORDED_NAMES)
def test_any_file_of_an_earlier_recording_stops_the_run(name, tmp_path):
    (tmp_path / name).write_text("earlier")
    result = CliRunner().invoke(main, ["live", "--record", str(tmp_path), "--duration", "0.1"])
    assert result.exit_code == 1 and f"{name} exists" in result.output and "--force" in result.output
    assert contents(tmp_path) == {name: b"earlier"}


def test_not_even_force_replaces_standard_inputs_file(tmp_path):
    (played := tmp_path / "reference.wav").write_text("earlier")
    command = [sys.executable, "-m", "echocfb", "live", "--play", "-", "--record", tmp_path, "--force"]
    with open(played) as file:
        done = subprocess.run(command, stdin=file, capture_output=True, timeout=120)
    assert done.returncode == 1 and b"also an input" in done.stderr and played.read_text() == "earlier"


def test_earlier_files_stay_unless_audio_comes_and_every_file_can_hold_it(tmp_path):
    for path in (paths := [tmp_path / "first.wav", tmp_path / "second.opus"]):
        path.write_text("earlier")
    before = contents(tmp_path)
    write(paths, 0)
    with pytest.raises(EchoCfbError, match="44100 Hz"):
        write(paths, 100)
    with pytest.raises(EchoCfbError, match="exists"):  # as if another run had just made it
        write(paths[:1], 100, may_replace=False)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("extension", ["wav", "flac", "aiff", "ogg", "mp3"])
def test_a_file_is_replaced_and_not_written_over(extension, tmp_path):
    (path := tmp_path / f"out.{extension}").write_text("earlier")
    os.link(path, tmp_path / "link")
    write([path], 4410)
    assert len(soundfile.read(path)[0]) >= 4410 and (tmp_path / "link").read_text() == "earlier"


def test_force_replaces_a_recording(lab):
    (lab.folder / "mic.wav").write_text("earlier")
    lab.finish(lab.live("--record . --force --duration 0.2 --rate 16000"))
    assert [len(lab.read(name)) for name in RECORDED_NAMES] == [3200] * 3
