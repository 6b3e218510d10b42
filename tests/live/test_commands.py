"""What the commands say: the device list, the status line, and refusals."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

from echocfb import EchoCfbError, Stats
from echocfb.cli.live_report import ADVICE, StatusDisplay
from echocfb.cli.main import main
from echocfb.live.devices import portaudio
from echocfb.live.devices.listing import Device, find_device
from echocfb.live.status import Status

DEVICES = [
    Device(0, "USB Mic", "", "ALSA", 1, 0, 48000, 0),
    Device(1, "USB Mic 2", "", "ALSA", 2, 2, 44100, 1),
    Device(2, "alsa_input.pci", "Built-in Audio", "Pulse", 2, 0, 48000, 0),
]
WITHOUT_PORTAUDIO = """
import ctypes.util
ctypes.util.find_library = lambda name: None
from echocfb.cli.main import main
main()
"""


@pytest.mark.parametrize(
    "wanted, number", [("0", 0), ("2", 2), ("USB Mic", 0), ("mic 2", 1), ("built-in", 2)]
)
def test_a_device_is_found_by_number_name_or_description(wanted, number):
    assert find_device(DEVICES, wanted, "input").number == number


@pytest.mark.parametrize(
    "wanted, direction, message",
    [
        ("usb", "input", r"several .* 0 \(USB Mic.* 1 \("),
        ("0", "output", "no output"),
        ("7", "input", "no input"),
    ],
)
def test_an_unknown_or_ambiguous_device_is_refused(wanted, direction, message):
    with pytest.raises(EchoCfbError, match=message):
        find_device(DEVICES, wanted, direction)


def test_devices_lists_the_servers_monitors_and_defaults(lab):
    lines = lab.finish(lab.python("-m", "echocfb", "devices"))[0].decode().splitlines()
    rows = {line.split()[5]: line for line in lines}
    assert rows["speaker.monitor"].split()[1:5] == ["2", "0", "48000", "Pulse"]
    assert "default input" in rows["microphone"] and "default output" in rows["speaker"]


@pytest.mark.parametrize(
    "flags, message",
    [
        ("", "say where the result goes"),
        ("-o out.wav --play far.wav --reference 1", "excludes --reference"),
        ("-o out.wav --speaker 1", "--speaker is where"),
        ("-o out.wav --play far.wav --play-rate 8000", "need --play -"),
        ("--virtual-mic --on-demand", "needs --virtual-mic and --keep-running"),
        ("--virtual-mic --keep-running --on-demand -o out.wav", "no other output"),
        ("-o - --json", "cannot share"),
        ("-o out.wav --duration nan", "finite"),
        ("-o out.wav --strength 7", "strength must be"),
        ("-o out.wav --play out.wav", "also an input"),
        ("--record . --play output.wav", "also an input"),
        ("-o out.xyz", "must end in one of .wav"),
        ("-o nowhere/out.wav", "no folder nowhere"),
        ("-o out.wav --play missing.wav", "cannot read missing.wav"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_any_device_is_touched(
    flags, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(portaudio, "load_sounddevice", lambda: pytest.fail("went on"))
    result = CliRunner().invoke(main, ["live", *flags.split()])
    assert result.exit_code in (1, 2) and message in result.output


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--mic speaker.monitor", "are both 'speaker.monitor'"),
        ("--reference-channel 2", "'microphone' has no channel 2"),
        ("--play .", "cannot read ."),
    ],
)
def test_a_refused_run_leaves_an_earlier_output_alone(lab, flags, message):
    (lab.folder / "out.wav").write_text("earlier")
    _, lines = lab.finish(lab.live(f"-o out.wav {flags}"), 1)
    assert len(lines) == 1 and message in lines[0]
    assert (lab.folder / "out.wav").read_text() == "earlier"


@pytest.mark.parametrize("command", ["devices", "live --virtual-mic"])
def test_a_missing_portaudio_gets_the_install_command(command):
    done = subprocess.run([sys.executable, "-c", WITHOUT_PORTAUDIO, *command.split()], capture_output=True)
    said = f"Error: PortAudio is missing. Install it with: {portaudio.install_command()}"
    assert (done.returncode, done.stderr.decode().splitlines()) == (1, [said])


def test_a_portaudio_that_cannot_start_gives_its_reason_in_one_line(lab):
    # PortAudio lists this device, and gives up when it cannot read it.
    (lab.folder / "asound.conf").write_text("pcm.default { type null }\npcm.broken { type 5 }\n")
    lab.room.environment["ALSA_CONFIG_PATH"] = str(lab.folder / "asound.conf")
    for command in ("devices", "live -o out.wav"):
        _, lines = lab.finish(lab.python("-m", "echocfb", *command.split()), 1)
        assert len(lines) == 1 and lines[0].startswith("Error: PortAudio cannot start: Error initializing")


def test_a_pipewire_desktop_without_the_pulse_device_is_told_the_package(open_lab):
    lab = open_lab("pipewire")
    (lab.folder / "asound.conf").write_text("pcm.default { type null }\n")
    lab.room.environment["ALSA_CONFIG_PATH"] = str(lab.folder / "asound.conf")
    commands = {
        "live --virtual-mic": 1,
        "live -o out.wav": 1,
        "live -o out.wav --mic microphone": 1,
        "devices": 0,
    }
    for command, exit_code in commands.items():
        _, lines = lab.finish(lab.python("-m", "echocfb", *command.split()), exit_code)
        assert len(lines) == 1 and lines[0].endswith(portaudio.linux_packages().pulse_plugin)
        assert "start" not in lines[0]


@pytest.mark.parametrize("is_missing, words", [("pactl", "pactl is missing"), ("server", "start one")])
def test_a_missing_tool_is_told_from_a_missing_server(lab, is_missing, words):
    if is_missing == "pactl":
        lab.room.environment["PATH"] = str(lab.folder)
    else:
        lab.room.server.kill()
        lab.room.server.wait()
    _, lines = lab.finish(lab.live("--virtual-mic"), 1)
    assert len(lines) == 1 and words in lines[0]


@pytest.mark.parametrize(
    "platform, program, words",
    [
        ("linux", "dnf", "dnf install portaudio"),
        ("linux", "", "libportaudio2"),
        ("darwin", "", "brew install"),
    ],
)
def test_the_install_command_fits_the_platform(platform, program, words, monkeypatch):
    monkeypatch.setattr("sys.platform", platform)
    monkeypatch.setattr("shutil.which", lambda name: name == program)
    assert words in portaudio.install_command()


@pytest.mark.parametrize("state", ADVICE)
def test_a_narrow_terminal_shows_every_figure_and_advises_once(state, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    display = StatusDisplay()
    for _ in range(2):
        display.show(Status(1.0, -21, -22, -53, Stats(32, 20, 145, 0, 0.5, state), 0.04, 17))
    shown = capsys.readouterr().err
    line = shown.split("\r")[-1]
    assert shown.count(ADVICE[state]) == 1 and len(line) < 80
    assert all(figure in line for figure in (state, "-21", "-22", "-53", "32", "145", "4%", "17"))
