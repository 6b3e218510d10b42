"""However a run ends: playable files, one line that says why, and a fitting exit code."""

import re
import signal

import pytest

LISTEN = "--rate 16000 -o out.wav --record take"
FILES = ("out.wav", "take/mic.wav", "take/reference.wav", "take/output.wav")
FAILING_CANCELLER = """
from echocfb import EchoCanceller
from echocfb.cli.main import main
process, calls = EchoCanceller.process, iter(range(20, -1, -1))
EchoCanceller.process = lambda *arguments: 1 / next(calls) and process(*arguments)
main()
"""


def check_ending(lab, run, exit_code, reason, files=FILES):
    _, lines = lab.finish(run, exit_code)
    assert re.search(reason, lines[-1]), lines
    expected = r"Microphone '|Select '|\d+ s: |Silent reference: "
    assert [line for line in lines[:-1] if not re.match(expected, line)] == []
    lengths = {len(lab.read(name)) for name in files}
    assert min(lengths) > 1000
    return lengths


@pytest.mark.parametrize("number, reason", [(signal.SIGINT, "^Interrupted"), (signal.SIGTERM, "^Terminated")])
def test_a_signal(lab, number, reason):
    run = lab.live(LISTEN)
    lab.wait_for_audio(run, "out.wav", 2000)
    run.send_signal(number)
    assert len(check_ending(lab, run, 128 + number, reason)) == 1


def test_a_closed_pipe(lab):
    run = lab.live("-o - --record take")
    assert len(run.stdout.read(10_000)) == 10_000
    run.stdout.close()
    assert len(check_ending(lab, run, 141, "closed the pipe", FILES[1:])) == 1


def test_a_full_disk(lab):
    import resource  # not on Windows

    run = lab.live(LISTEN)
    lab.wait_for_audio(run, "out.wav", 2000)
    room_bytes = (lab.folder / "take/reference.wav").stat().st_size + 30_001  # ends in mid-frame
    resource.prlimit(run.pid, resource.RLIMIT_FSIZE, (room_bytes, room_bytes))
    check_ending(lab, run, 74, "^Cannot write take/reference.wav: File too large")


def test_an_exception_in_the_callback(lab):
    run = lab.python("-c", FAILING_CANCELLER, "live", *LISTEN.split())
    assert len(check_ending(lab, run, 70, "(microphone|reference) callback: ZeroDivisionError")) == 1


def test_an_unplugged_microphone_is_not_replaced_by_another(lab):
    run = lab.live("-o out.flac --record take")
    lab.wait_for_audio(run, "take/mic.wav", 10_000)
    lab.room.pactl("unload-module", lab.room.mic_module)
    check_ending(lab, run, 69, "microphone device 'microphone' has", ["out.flac", *FILES[1:]])


def test_a_killed_server(open_lab, server):
    lab = open_lab(server)
    lab.scene(3)
    run = lab.live(f"{LISTEN} --play far.wav --duration 1000 --virtual-mic")
    lab.wait_for_audio(run, "out.wav", 2000)
    lab.room.server.kill()
    assert len(check_ending(lab, run, 69, "^The .* device '.*' has")) == 1
