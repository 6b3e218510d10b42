"""`echocfb stream`, as a child process on real pipes."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from click.testing import CliRunner

from echocfb import EchoCanceller, PushCanceller
from echocfb.cli.main import main
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
COMMAND = [sys.executable, "-m", "echocfb", "stream", "--rate", str(RATE)]
needs_named_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="they are POSIX's")


def int16(samples):
    return np.rint(samples * 32768).clip(-32768, 32767).astype("<i2")


def stream(data, *flags):
    return subprocess.run([*COMMAND, *map(str, flags)], input=data, capture_output=True, timeout=600)


@contextmanager
def started(*flags):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, *map(str, flags)], **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def ask(child, frames):
    """For one microphone. It would hang if the command waited for more."""
    child.stdin.write(frames.tobytes())
    child.stdin.flush()
    return np.frombuffer(child.stdout.read(2 * len(frames)), "<i2")


def as_wav(frames):
    soundfile.write(file := io.BytesIO(), frames, RATE, format="WAV")
    return file.getvalue()


@pytest.fixture(scope="module")
def scene():
    return make_scene(seconds=10, near_talk=[(6, 8)])


@pytest.fixture(scope="module")
def frames(scene):
    return int16(np.column_stack([scene.mic, scene.reference]))


@pytest.fixture(scope="module")
def expected(frames):
    return EchoCanceller(RATE).process(frames[:, 0], frames[:, 1])


def test_whatever_is_written_is_answered_at_once_as_the_api_would(frames, expected):
    pieces = np.split(frames, [1, 2, 9, 170, 171, *range(600, len(frames), 777)])
    with started() as child:
        answers = [ask(child, piece) for piece in pieces]
        assert child.communicate() == (b"", b"") and child.returncode == 0
    assert np.array_equal(np.concatenate(answers), expected)


def test_floats_channels_and_the_cancellers_flags():
    scene = make_scene(seconds=2, stereo="independent")
    mic = np.column_stack([scene.mic, scene.mic / 2, -scene.mic])
    flags = "--format f32 --mic-channels 3 --reference-channels 2 --no-suppress --mic-delay-ms 30"
    done = stream(np.hstack([mic, scene.reference]).tobytes(), *flags.split())
    canceller = EchoCanceller(RATE, mic_channels=3, reference_channels=2, suppress=False, mic_delay_ms=30)
    assert done.stdout == canceller.process(mic, scene.reference).tobytes()


def test_events_follow_the_voice_and_the_status(frames, tmp_path):
    stream(frames.tobytes(), "--events", tmp_path / "events", "--stats-every-s", 2)
    events = [json.loads(line) for line in (tmp_path / "events").read_text().splitlines()]

    def named(name, key):
        return [event[key] for event in events if event["event"] == name]

    assert {event["format_version"] for event in events} == {1}
    assert (events[0]["event"], events[-1]["event"]) == ("ready", "end")
    assert events[0]["latency_samples"] == EchoCanceller(RATE).latency_samples
    assert named("status", "status") == ["starting", "cancelling"]
    assert named("stats", "time_s") == [2, 4, 6, 8, 10]
    assert named("stats", "delay_ms")[-1] == pytest.approx(60, abs=2)
    assert 6 < named("voice_start", "time_s")[0] < 6.7 and 7.5 < named("voice_stop", "since_s")[-1] < 8.5


def test_a_torn_last_frame_is_an_error_after_all_whole_frames(frames, expected):
    done = stream(frames[:5000].tobytes() + b"abc")
    assert done.stdout == expected[:5000].tobytes()
    assert done.returncode == 1 and b"3 byte(s) into a frame" in done.stderr


def test_a_closed_reader_ends_it_with_one_line(frames):
    with started() as child:
        ask(child, frames[:160])
        child.stdout.close()
        child.stdin.write(frames[:160].tobytes())
        child.stdin.flush()
        assert child.wait(60) == 1
        assert child.stderr.read().splitlines() == [b"Error: the output's reader has gone"]


@pytest.mark.parametrize("channels", [[0], [0, 0], [1, 0], [0, 1, 1], [0, 0, 1, 1]], ids=str)
def test_wrong_channels_get_a_warning(frames, channels):
    said = stream(frames[:, channels].tobytes(), "--events", 2).stderr.decode()
    assert '"event": "warning"' in said and re.search("^Warning: .*check the number of channels", said, re.M)


def test_a_wav_header_must_agree_with_the_flags(frames):
    done = stream(as_wav(frames[:100, 0]))
    assert (done.returncode, done.stdout) == (1, b"") and b"header for 1 channel(s)" in done.stderr


def test_chunks_after_a_wavs_audio_are_not_audio(frames, expected):
    with soundfile.SoundFile(file := io.BytesIO(), "w", RATE, 2, format="WAV") as wav:
        wav.write(frames[:5000])
        wav.title = "Set after the audio, and so written after it"
    assert file.getvalue().index(b"LIST") > 20_000
    done = stream(file.getvalue())
    assert (done.returncode, done.stdout) == (0, expected[:5000].tobytes())


def test_an_mp3_is_refused_and_earlier_events_are_kept(frames, tmp_path):
    soundfile.write(file := io.BytesIO(), frames, RATE, format="MP3")
    (events := tmp_path / "events").write_text("earlier")
    done = stream(file.getvalue(), "--events", events)
    assert (done.returncode, done.stdout) == (1, b"") and b"the input is MP3" in done.stderr
    assert events.read_text() == "earlier" and list(tmp_path.iterdir()) == [events]


def test_a_run_that_starts_replaces_earlier_events_whole(frames, tmp_path):
    (events := tmp_path / "events").write_text(earlier := "earlier" * 1000)
    os.link(events, tmp_path / "link")
    assert stream(frames[:RATE].tobytes(), "--events", events, "--stats-every-s", 1e308).returncode == 0
    names = [json.loads(line)["event"] for line in events.read_text().splitlines()]
    assert (names[0], names[-1]) == ("ready", "end") and "stats" not in names
    assert (tmp_path / "link").read_text() == earlier


@pytest.mark.parametrize(
    "flags, redirected",
    [
        ("--reference kept --events link", None),
        ("--reference other --control kept --events kept", None),
        ("--events kept", "stdin"),
        ("--events kept", "stdout"),
        ("--reference kept", "stdout"),
    ],
)
def test_no_output_may_be_an_input_or_the_other_output(flags, redirected, tmp_path):
    (kept := tmp_path / "kept").write_bytes(bytes(400))
    os.link(kept, tmp_path / "link")
    (tmp_path / "other").touch()
    with open(kept, "r+b") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        streams |= {redirected: file} if redirected else {}
        flags = [tmp_path / word if word[0] != "-" else word for word in flags.split()]
        done = subprocess.run([*COMMAND, *flags], **streams)
    assert done.returncode == 1 and b"refusing to overwrite" in done.stderr
    assert kept.read_bytes() == bytes(400)


@pytest.mark.skipif(os.name == "nt", reason="such names are POSIX's")
def test_events_on_standard_error_by_name_are_added_to_its_log(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with open(log, "ab") as file:
        subprocess.run([*COMMAND, "--events", "/dev/stderr"], input=b"", stdout=subprocess.PIPE, stderr=file)
    assert log.read_text().startswith('earlier\n{"format_version": 1, "event": "ready"')


@pytest.mark.skipif(os.name == "nt", reason="descriptors are handed down only on POSIX")
def test_one_socket_above_1023_may_carry_the_reference_and_the_events(frames, expected):
    import fcntl
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    ours, theirs = socket.socketpair()
    with ours, theirs, open(fcntl.fcntl(theirs, fcntl.F_DUPFD, 1500), "rb") as high:
        ours.sendall(frames[:RATE, 1].tobytes())
        command = [*COMMAND, f"--reference={high.fileno()}", f"--events={high.fileno()}"]
        output = subprocess.check_output(command, input=frames[:RATE, 0].tobytes(), pass_fds=[high.fileno()])
        assert output == expected[:RATE].tobytes() and b'"ready"' in ours.recv(4096)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--control 3", "need --reference"),
        ("--reference -", "give another pipe"),
        ("--events /dev/fd/1", "give another pipe"),
        ("--reference 987", "descriptor 987 is not open"),
        ("--reference missing.raw", "missing.raw: No such file"),
        ("--mic-channels 0", "mic_channels must be"),
        ("--stats-every-s nan", "number of seconds"),
    ],
)
def test_bad_flags_are_named(flags, message, monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda _: False)
    result = CliRunner().invoke(main, [*COMMAND[3:], *flags.split()])
    assert result.exit_code in (1, 2) and message in result.stderr


def test_the_reference_may_be_a_file(frames, expected, tmp_path):
    (tmp_path / "played.wav").write_bytes(as_wav(frames[:, 1]))
    done = stream(frames[:, 0].tobytes(), "--reference", tmp_path / "played.wav")
    assert done.stdout == expected.tobytes()


@pytest.mark.skipif(os.name != "nt", reason="such pipes are Windows's")
def test_the_reference_and_the_events_may_be_pipes_that_the_parent_serves(frames, expected):
    import _winapi

    name = rf"\\.\pipe\echocfb-{os.getpid()}"
    pipe, events = (
        _winapi.CreateNamedPipe(each, _winapi.PIPE_ACCESS_DUPLEX, 0, 1, 8192, 8192, 0, _winapi.NULL)
        for each in (name, f"{name}-events")
    )
    with started("--reference", name, "--events", f"{name}-events") as child:
        _winapi.ConnectNamedPipe(events)
        assert b'"ready"' in _winapi.ReadFile(events, 8192)[0]
        answers = []
        for piece in np.split(frames, 10):  # Each is more than the pipe holds.
            _winapi.WriteFile(pipe, piece[:, 1].tobytes())
            answers += [ask(child, mic) for mic in np.split(piece[:, 0], 20)]
        _winapi.CloseHandle(pipe)
        assert len(ask(child, frames[:160, 0])) == 160
    assert np.array_equal(np.concatenate(answers), expected)


@pytest.fixture
def pushed(tmp_path):
    """The child, its reference's pipe and its control pipe."""
    reference, control = tmp_path / "reference", tmp_path / "control"
    os.mkfifo(reference), os.mkfifo(control)
    with started("--reference", reference, "--reference-rate", 24000, "--control", control) as child:
        yield child, reference, control


@needs_named_pipes
def test_the_references_writers_may_come_and_go(pushed, scene, frames):
    (child, reference, _), canceller = pushed, PushCanceller(RATE, reference_rate=24000)
    playback, answers = int16(soxr.resample(scene.reference, RATE, 24000)), []
    for played, mic in zip(np.split(playback, 5), np.split(frames[:, 0], 5), strict=True):
        reference.write_bytes(played.tobytes())  # More than a pipe holds, and before the microphone.
        canceller.push_reference(played)
        for piece in np.split(mic, 200):
            answers.append(ask(child, piece))
            assert np.array_equal(answers[-1], canceller.process(piece))
    assert scene.erle_db(np.concatenate(answers) / 32768, 4, 6) > 30


@needs_named_pipes
def test_a_writer_that_follows_another_at_once_has_its_header_dropped(frames, expected, tmp_path):
    os.mkfifo(pipe := tmp_path / "reference")
    first, second, third = np.split(frames[: 3 * RATE, 1], 3)
    # While one end stays open, the pipe never shows that a writer has left.
    with started("--reference", pipe) as child, open(pipe, "wb"):
        for data in (first.tobytes(), as_wav(second), as_wav(third)):
            pipe.write_bytes(data)
        answers = [ask(child, piece) for piece in np.split(frames[: 3 * RATE, 0], 6)]
    assert np.array_equal(np.concatenate(answers), expected[: 3 * RATE])


@needs_named_pipes
@pytest.mark.parametrize("order", ["in turn", "the command comes late", "the command comes early"])
def test_a_flush_drops_what_was_not_played_and_keeps_what_follows(pushed, scene, frames, order):
    child, reference, control = pushed
    playback = int16(soxr.resample(scene.reference, RATE, 24000)).tobytes()
    heard, unheard, following = playback[:192000], playback[:20000], playback[192000:]
    reference.write_bytes(heard)
    answers = [ask(child, piece) for piece in np.split(frames[: 4 * RATE, 0], 8)]
    command = f"flush {len(heard + unheard)}\n".encode()
    for pipe, data in {
        "in turn": [(reference, unheard), (control, b"flush\n"), (None, None), (reference, following)],
        "the command comes late": [(reference, unheard + following), (control, command)],
        "the command comes early": [(control, command), (reference, unheard + following)],
    }[order]:
        if pipe:
            pipe.write_bytes(data)
        else:  # With no position, the command must have been taken before more is written.
            answers.append(ask(child, frames[4 * RATE : 4 * RATE + 1, 0]))
    rest = frames[sum(map(len, answers)) : 6 * RATE, 0]
    answers += [ask(child, piece) for piece in np.array_split(rest, 4)]
    assert scene.erle_db(np.concatenate(answers) / 32768, 4.2, 6) > 25


@needs_named_pipes
def test_events_that_nobody_reads_do_not_hold_the_audio_up(frames, expected, tmp_path):
    os.mkfifo(tmp_path / "events")
    with started("--events", tmp_path / "events", "--stats-every-s", 0.01) as child:
        answers = [ask(child, piece) for piece in np.split(frames, 100)]
    assert np.array_equal(np.concatenate(answers), expected)


@pytest.mark.skipif(not shutil.which("node") and "CI" not in os.environ, reason="Node is not installed")
def test_the_node_example_removes_the_echo_and_hears_the_voice(scene, tmp_path):
    int16(scene.mic).tofile(tmp_path / "mic.raw")
    int16(soxr.resample(scene.reference, RATE, 24000)).tofile(tmp_path / "playback.raw")
    example = Path(__file__).parents[2] / "examples/node/clean.mjs"
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    command = ["node", example, "mic.raw", "playback.raw", "clean.raw"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)
    clean = np.fromfile(tmp_path / "clean.raw", "<i2") / 32768
    assert len(clean) == len(scene.mic) and scene.erle_db(clean, 4, 6) > 30
    assert "cancelling" in printed and "voice_start" in printed
