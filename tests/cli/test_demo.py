import re

import pytest
import soundfile
from click.testing import CliRunner
from matplotlib.image import imread

from echocfb.cli.main import main
from echocfb.study.evaluation.conversation import Conversation


def test_the_demo_removes_the_echo_keeps_the_voice_and_reports_what_it_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["demo"])
    assert result.exit_code == 0, result.output
    call = Conversation.bundled()
    before, after = (soundfile.read(f"echocfb-demo/{name}.wav")[0] for name in ("before", "after"))
    assert (before == call.mic).all()
    removed_db, lost_db = map(float, re.findall(r"([\d.]+) dB", result.stdout))
    assert removed_db == pytest.approx(call.echo_removed_db(after), abs=0.2)
    assert removed_db > 20
    assert lost_db < 1
    assert imread("echocfb-demo/plot.png").std() > 0.1


def test_a_folder_that_cannot_be_made_gets_one_line(tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path / "file" / "demo")])
    assert result.exit_code == 1
    assert re.fullmatch(r"Error: .*file(/demo)?: .*", result.output.splitlines()[-1])
