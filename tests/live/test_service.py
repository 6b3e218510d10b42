"""`echocfb service`. No test may touch the user's own systemd, so `systemctl` is a script."""

import os
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from echocfb.cli.main import main
from echocfb.live.service import unit
from echocfb.live.service.status_file import StatusFile

SYSTEMCTL = """#!/bin/sh
echo "$@" >> "$XDG_RUNTIME_DIR/calls"
[ -z "$NO_BUS" ] || { echo "Failed to connect to bus" >&2; exit 1; }
[ "$2" != show ] || echo "$STATE"
"""


@pytest.fixture
def service(tmp_path, monkeypatch):
    (tmp_path / "systemctl").write_text(SYSTEMCTL)
    (tmp_path / "systemctl").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for name in ("XDG_CONFIG_HOME", "XDG_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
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


def test_systemd_accepts_the_unit_whatever_a_device_is_called(service):
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("not installed: systemd-analyze")
    assert service("install", "--mic", 'Bo\'s "100%" $HOME \\ ; mic\né').exit_code == 0
    verify = ["systemd-analyze", "--user", "--man=no", "verify", unit.unit_path()]
    answer = subprocess.run(verify, capture_output=True, text=True)
    assert answer.returncode == 0 and "echocfb" not in answer.stderr, answer.stderr
    assert r'''--mic "Bo's \x22100%%\x22 $$HOME \x5c ; mic\x0aé"''' in unit.unit_path().read_text()


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--nonsense", "No such option"),
        ("-o out.wav", "takes no --output"),
        ("--mic 3", "give --mic a name"),
        ("--strength 7", "strength"),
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
def test_a_unit_that_the_user_wrote_is_left_alone(service, verb):
    unit.unit_path().parent.mkdir(parents=True)
    unit.unit_path().write_text("[Service]\n")
    assert "left alone" in service(verb).output and unit.unit_path().read_text() == "[Service]\n"
