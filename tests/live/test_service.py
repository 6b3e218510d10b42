"""`echocfb service`. No test may touch the user's own systemd, so `systemctl` is a script."""

import codecs
import errno
import os
import re
import shutil
import string
import subprocess
import time
from functools import partial

import pytest
from click.testing import CliRunner

from echocfb.cli.main import main
from echocfb.live.service import unit
from echocfb.live.service.status_file import StatusFile
from tests.live.plugin import require_plugin_tools

SYSTEMCTL = """#!/bin/sh
echo "$@" >> "$XDG_RUNTIME_DIR/calls"
[ -z "$NO_BUS" ] || { echo "Failed to connect to bus" >&2; exit 1; }
[ "$2" != "$FAILING_VERB" ] || { echo "Failed to $2" >&2; exit 1; }
case "$3" in *ActiveState) echo "$STATE" ;; *UnitFileState) echo "$FILE_STATE" ;; esac
"""


@pytest.fixture
def service(tmp_path, monkeypatch):
    (tmp_path / "systemctl").write_text(SYSTEMCTL)
    (tmp_path / "systemctl").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for name in ("XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("PULSE_SERVER", f"unix:{tmp_path}/no-server")
    monkeypatch.setattr("echocfb.live.devices.portaudio.load_sounddevice", lambda: None)
    return lambda *arguments: CliRunner().invoke(main, ["service", *arguments])


def test_it_is_installed_shown_and_removed(service, tmp_path, monkeypatch):
    assert (service("status").exit_code, service("status").output) == (3, "echocfb.service: not installed\n")
    assert service("install", "--denoise").exit_code == 0
    assert service("install", "--mic", "webcam").exit_code == 0
    assert " live --virtual-mic --keep-running --on-demand --mic webcam\n" in unit.unit_path().read_text()

    monkeypatch.setenv("STATE", "active")
    StatusFile().write(["cancelling | ERLE 34 dB"])
    assert service("status").output == "echocfb.service: active\ncancelling | ERLE 34 dB\n"
    monkeypatch.setenv("STATE", "failed")
    (killed := subprocess.Popen(["true"])).wait()
    (tmp_path / "echocfb.status").write_text(f"{killed.pid}\ncancelling")
    shown = service("status")
    assert shown.exit_code == 3 and "journalctl" in shown.output and "cancelling" not in shown.output

    assert service("remove").exit_code == 0 and not unit.unit_path().exists()
    assert "not installed" in service("remove").output
    calls = (tmp_path / "calls").read_text().splitlines()
    assert {f"--user {verb} echocfb.service" for verb in ("enable", "restart", "disable --now")} < set(calls)


def install_on(room, service, monkeypatch, *flags):
    """What it says, and the flags that the unit has besides the usual ones."""
    monkeypatch.setenv("PULSE_SERVER", room.environment["PULSE_SERVER"])
    monkeypatch.setenv("PULSE_COOKIE", room.environment["PULSE_COOKIE"])
    result = service("install", *flags)
    assert result.exit_code == 0, result.output
    return result.output, re.search(r"--on-demand ?(.*)", unit.unit_path().read_text())[1]


def test_on_pipewire_it_runs_the_plugin_unless_that_would_lose_something(open_lab, service, monkeypatch):
    require_plugin_tools()
    room = open_lab("pipewire").room
    install = partial(install_on, room, service, monkeypatch)
    said, flags = install("--mic", "micro", "--denoise")
    assert flags == "--plugin --mic micro --denoise" and "Warning" not in said
    said, flags = install("--no-plugin")
    assert flags == "--no-plugin" and "Warning" not in said

    def check_falls_back(cause, *given):
        said, flags = install(*given)
        assert flags == " ".join(given) and re.search(f"Warning: .*{cause}", said)

    check_falls_back("takes no --mic-channel", "--mic-channel", "1")
    check_falls_back("no input device matches", "--mic", "hw:1")
    with monkeypatch.context() as hiding:
        hiding.delenv("CPATH", raising=False)
        hiding.setattr("echocfb.export.pipewire.INCLUDE_FOLDERS", ())
        check_falls_back("apt-get install libspa-0.2-dev")
        before = unit.unit_path().read_text()
        assert service("install", "--plugin").exit_code == 1 and unit.unit_path().read_text() == before
    room.pactl("load-module", "module-null-sink", "sink_name=cinema channels=6")
    room.pactl("set-default-sink", "cinema")
    while "Sink: cinema" not in room.pactl("info"):
        time.sleep(0.05)
    check_falls_back("'cinema' has more channels")


def test_on_pulseaudio_it_runs_without_the_plugin(lab, service, monkeypatch):
    said, flags = install_on(lab.room, service, monkeypatch)
    assert flags == "" and "Warning" not in said
    assert "needs PipeWire" in service("install", "--plugin").output


def command_as_systemd_reads_it():
    verify = ["systemd-analyze", "--user", "--man=no", "verify", unit.unit_path()]
    answer = subprocess.run(verify, capture_output=True)
    assert answer.returncode == 0 and b"echocfb" not in answer.stderr, answer.stderr
    dump = subprocess.run(verify, capture_output=True, env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}).stdout
    line = re.search(rb"Command Line: (.*)", dump)[1]

    def unescaped(word):  # C's escapes, and a backslash before the shell's special characters
        return codecs.escape_decode(re.sub(rb"\\([$`])|(\\.)", rb"\1\2", word))[0]

    words = [unescaped(quoted or bare) for quoted, bare in re.findall(rb'"((?:\\.|[^"])*)"|(\S+)', line)]
    assert not any(b"$" in word.replace(b"$$", b"") for word in words)  # it would be a variable
    return [word.replace(b"$$", b"$") for word in words]


def test_systemd_runs_the_command_whatever_python_and_a_device_are_called(service, tmp_path, monkeypatch):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("not installed: systemd-analyze")
    others = "\t\n\r\x01\x7f\x85é\u2028\ufffe\udcff"  # the last is a byte that is not UTF-8
    for name in ("plain", "Bo's mic", ";", "${HOME} $HOME %h", string.punctuation.replace("/", ""), others):
        (python := tmp_path / name).write_text('#!/bin/sh\nprintf "%s\\0" "$0" "$@"\n')
        python.chmod(0o755)
        monkeypatch.setattr("sys.executable", str(python))
        assert service("install", "--mic", name).exit_code == 0
        given = os.fsdecode(subprocess.check_output(command_as_systemd_reads_it())).split("\0")
        assert given == [str(python), "-P", "-m", "echocfb", "live", *unit.LIVE_FLAGS, "--mic", name, ""]


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--nonsense", "No such option"),
        ("-o out.wav", "takes no --output"),
        ("--mic 3", "give --mic a name"),
        ("--strength 7", "strength"),
        ("--plugin --rate 16000", "the plug-in takes no --rate 16000"),
    ],
)
def test_flags_that_cannot_work_install_nothing(service, flags, message):
    result = service("install", *flags.split())
    assert result.exit_code in (1, 2) and message in result.output and not unit.unit_path().exists()


def test_without_a_user_manager_the_command_to_start_is_given(service, monkeypatch):
    monkeypatch.setenv("NO_BUS", "1")
    result = service("install")
    assert "Failed to connect" in result.output and "echocfb live --virtual-mic" in result.output
    assert result.exit_code == 1 and not unit.unit_path().exists()


@pytest.mark.parametrize("verb", ["install", "remove"])
@pytest.mark.parametrize("is_edit", [False, True])
def test_a_unit_that_the_user_wrote_or_edited_goes_only_by_force(service, verb, is_edit):
    service("install", "--mic", "webcam")
    path = unit.unit_path()
    path.write_text(theirs := path.read_text().replace("webcam", "headset") if is_edit else "[Service]\n")
    assert "left alone" in service(verb).output and path.read_text() == theirs
    assert service(verb, "--force").exit_code == 0
    assert path.read_text() == unit.unit_text([]) if verb == "install" else not path.exists()


@pytest.mark.parametrize("step", ["write", "enable", "restart"])
@pytest.mark.parametrize("was_installed", [False, True])
def test_a_failed_install_changes_nothing_and_can_be_tried_again(
    service, step, was_installed, tmp_path, monkeypatch
):
    def files():
        return {path: path.read_bytes() for path in unit.unit_path().parent.glob("*")}

    def full_disk(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    if was_installed:
        service("install", "--mic", "webcam")
        monkeypatch.setenv("FILE_STATE", "enabled")
    before = files()
    with monkeypatch.context() as failing:
        failing.setattr(os, "fsync", full_disk) if step == "write" else failing.setenv("FAILING_VERB", step)
        assert service("install", "--denoise").exit_code == 1
    assert files() == before
    assert ("disable" in (tmp_path / "calls").read_text()) == (step != "write" and not was_installed)
    assert service("install", "--denoise").exit_code == 0
