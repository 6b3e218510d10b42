"""No command replaces a file that is not its own, and a run that fails or is killed costs nothing."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
from audio_helpers import screen_recording
from click.testing import CliRunner

from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.compiled.machine_code import Precompiled
from echocfb.files.atomic import replacing
from echocfb.files.ledger import LEDGER_NAME
from echocfb.files.outputs import writing_outputs
from echocfb.study.evaluation.scenes import make_scene

SCENE = make_scene(4, sample_rate=8000, seconds=2, near_talk=((1, 2),))
# Each with a file in `out` whose name it chooses.
COMMANDS = {
    "debleed ep2/anna.wav ep2/ben.wav -o out": "ben.wav",
    "demo -o out": "plot.png",
    "eval D --runs 2 --plots out": "D.png",
    "export out --rate 16000 --target x86_64-linux --cpu x86-64": "echocfb.c",
}


@pytest.fixture(autouse=True)
def episode(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
    monkeypatch.chdir(tmp_path)
    add_mics("ep2/anna.wav", "ep2/ben.wav")
    os.mkdir("out")


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setattr(Precompiled, "linkable_object", lambda _kernel, *target: repr(target).encode())


def add_mics(*names):
    for name, samples in zip(names, (SCENE.mic, SCENE.reference), strict=True):
        os.makedirs(os.path.dirname(name), exist_ok=True)
        soundfile.write(name, samples, 8000)


def run(arguments):
    return CliRunner().invoke(main, arguments.split(), catch_exceptions=False)


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name != LEDGER_NAME}


def write(content, *names, **keywords):
    with writing_outputs(chosen=[f"out/{name}" for name in names], **keywords):
        for name in names:
            with replacing(f"out/{name}") as file:
                file.write(content)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "name"), COMMANDS.items())
def test_a_chosen_name_replaces_only_what_echocfb_wrote_unless_forced(no_compiler, command, name):
    Path("out", name).write_text("mine")
    refusal = run(command)
    assert refusal.exit_code == 1 and refusal.stderr.count("\n") == 1
    assert f"{name}: echocfb has no record" in refusal.stderr and contents() == {name: b"mine"}
    assert "Error" not in run(f"{command} --force").stderr and contents()[name] != b"mine"
    assert "Error" not in run(command).stderr
    with open(f"out/{name}", "ab") as file:
        file.write(b"my edit")
    edited = contents()
    assert f"{name}: it has changed since" in run(command).stderr and contents() == edited


def test_an_edit_that_keeps_the_size_and_the_time_is_seen():
    write(b"ours", "a")
    status = os.stat("out/a")
    Path("out/a").write_text("mine")
    os.utime("out/a", ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(EchoCfbError, match="has changed"):
        write(b"new", "a")


def test_a_copied_folder_is_still_ours_but_not_a_file_that_the_user_renamed():
    write(b"ours", "é.wav")
    os.rename("out", "first")
    shutil.copytree("first", "out", copy_function=shutil.copy)
    write(b"new", "é.wav")
    os.rename("out/é.wav", "out/best.wav")
    with pytest.raises(EchoCfbError, match="no record"):
        write(b"newer", "best.wav")


def test_a_file_that_appears_during_the_work_is_kept():
    with (
        pytest.raises(EchoCfbError, match="no record"),
        writing_outputs(chosen=["out/a"]),
        replacing("out/a"),
    ):
        Path("out/a").write_text("mine")
    assert contents() == {"a": b"mine"}


def test_a_link_to_the_users_file_is_not_written_through():
    write(b"ours", "a")
    os.remove("out/a")
    os.symlink("../ep2/anna.wav", "out/a")
    with pytest.raises(EchoCfbError, match="refusing"):
        write(b"new", "a")


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failing_call", [1, 2, 4])
def test_a_failed_export_leaves_the_earlier_one(no_compiler, monkeypatch, step, failing_call):
    run("export out --rate 16000 --target x86_64-linux --cpu x86-64")
    earlier, calls, real = contents(), [], getattr(os, step)

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == failing_call:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(os, step, failing)
    again = "export out --rate 8000 --target x86_64-linux --cpu x86-64-v3"
    assert "No space left" in run(again).stderr and contents() == earlier
    assert run(again).exit_code == 0
    assert [name for name in contents() if name.endswith(".o")] == ["echocfb_kernel_x86_64_v3.o"]


def test_export_does_not_remove_a_kernel_that_is_not_its_own(no_compiler):
    Path("out/echocfb_kernel_mine.o").write_text("mine")
    assert run("export out --rate 16000").exit_code == 1 and list(contents()) == ["echocfb_kernel_mine.o"]


def test_cancel_keeps_its_earlier_output_if_the_log_fails(monkeypatch):
    Path("out/a.wav").write_text("earlier")
    monkeypatch.setattr("echocfb.study.log.log.Log.as_csv", lambda _log: open("absent/file"))  # noqa: SIM115
    assert run("cancel ep2/anna.wav ep2/ben.wav -o out/a.wav --log out/a.csv").exit_code == 1
    assert contents() == {"a.wav": b"earlier"}


@pytest.mark.parametrize(
    "command",
    [
        "debleed ep2/anna.wav ep2/ben.wav -o ep2 --force",
        "eval recordings --recordings pairs --save-baseline pairs/mic.wav --force",
        "eval --baseline pairs/saved.json --save-baseline pairs/saved.json",
    ],
)
def test_nothing_replaces_an_input(command):
    add_mics("pairs/mic.wav", "pairs/ref.wav")
    shutil.copy(Path(__file__).parents[1] / "released/baseline-2815064.json", "pairs/saved.json")
    before = contents("pairs"), contents("ep2")
    assert "also an input" in run(command).stderr and (contents("pairs"), contents("ep2")) == before


@pytest.mark.parametrize(
    ("mics", "outputs"),
    [
        ("x/t.wav y/T.wav", "x-t.wav y-T.wav"),
        ("x/mic/t.wav y/mic/t.wav", "x-mic-t.wav y-mic-t.wav"),
        ("x/t.w64 x/t.wav", "1-t.wav 2-t.wav"),
    ],
)
def test_debleed_tells_microphones_of_one_name_apart(mics, outputs):
    add_mics(*mics.split())
    assert run(f"debleed {mics} -o out").exit_code == 0 and sorted(contents()) == outputs.split()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "output"),
    [("debleed talk.mkv -o out", "talk.mkv"), ("cancel ep2/anna.wav ep2/ben.wav -o out/a.wav", "a.wav")],
)
def test_the_next_run_removes_what_a_killed_one_left(command, output):
    screen_recording("talk.mkv", "ep2/anna.wav", "ep2/ben.wav", seconds=2, options="-c:a flac")
    dying = "import os; from echocfb.cli.main import main; os.fsync = lambda _: os._exit(9); main()"
    assert subprocess.run([sys.executable, "-c", dying, *command.split()]).returncode == 9
    assert os.listdir("out") and output not in os.listdir("out")
    assert run(command).exit_code == 0 and list(contents()) == [output]
