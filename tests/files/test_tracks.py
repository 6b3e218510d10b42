"""Screen recordings: choosing their tracks, refusing a copy, and putting the cleaned track back."""

import json
import os
import shlex
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from audio_helpers import COMMAND, ffmpeg, screen_recording
from click.testing import CliRunner
from scipy.signal import correlate

from echocfb import EchoCfbError
from echocfb.cli.main import main
from echocfb.files.sides.channels import open_pair
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
SCENE = make_scene(11, seconds=9, far_talk=[(0, 6.5)], near_talk=[(7, 9)])
UPMIX_LOSS = 2**0.5  # ffmpeg shares a mono track's power between the two channels
TITLES = "-metadata:s:a:0 title=Desktop -metadata:s:a:1 title=Mic"


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("mic.wav", SCENE.mic, RATE)
    soundfile.write("ref.wav", SCENE.reference, RATE)


def record(name, *inputs, options=""):
    screen_recording(name, *(inputs or ("ref.wav", "mic.wav")), seconds=9, options=options)


def cancel(arguments):
    return CliRunner().invoke(main, ["cancel", *shlex.split(arguments)], catch_exceptions=False)


def warnings_of(arguments):
    result = cancel(f"{arguments} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["warnings"]


def refusal(arguments):
    before = sorted(os.listdir())
    result = cancel(arguments)
    assert result.exit_code == 1 and result.stderr.count("\n") == 1 and sorted(os.listdir()) == before
    return result.stderr


def as_played(name, track):
    """A track as the ffmpeg program lays it out, counted from the first picture."""
    with av.open(name) as container:
        picture_s = next(container.decode(video=0)).time
    follow = f"asetpts=PTS-({picture_s})/TB,aresample={RATE}:async=1:min_hard_comp=0.005:first_pts=0"
    follow += f",pan=mono|c0={UPMIX_LOSS}*c0"
    return np.frombuffer(
        ffmpeg("-copyts", "-i", name, "-map", f"0:a:{track - 1}", "-af", follow, "-f", "f32le", "-"), "f"
    )


def voice_lateness_ms(samples):
    return 1000 * (correlate(samples, SCENE.near[7 * RATE : 8 * RATE], "valid").argmax() / RATE - 7)


def assert_clean(samples):
    samples = np.roll(np.pad(samples, (0, RATE)), -round(voice_lateness_ms(samples) * RATE / 1000))
    assert SCENE.erle_db(samples, 4.5, 6.5) > 25 and SCENE.voice_loss_db(samples, 7, 9) < 2


def packets(name, index):
    with av.open(name) as container:
        return [
            (bytes(packet), packet.pts * packet.time_base) for packet in container.demux(index) if packet.size
        ]


@pytest.mark.parametrize(
    ("name", "options", "output"),
    [
        ("call.mkv", "", "clean.mkv"),
        ("call.mkv", "-c:a aac -ar 48000", "clean.mp4"),
        ("call.mp4", "", "clean.mp4"),
        ("call.mp4", "", "clean.mkv"),
        ("call.mov", "-c:a pcm_s24le", "clean.mov"),
        ("call.webm", "-c:v libvpx", "clean.webm"),
    ],
)
def test_the_advised_command_replaces_the_microphones_track_and_nothing_else(name, options, output):
    record(name, options=f"{options} {TITLES}")
    message = refusal(f"{name} -o {output}")
    assert '1 "Desktop", 2 channels; 2 "Mic", 2 channels' in message
    assert message.endswith(f"echocfb cancel {name} --mic-track 2 --reference-track 1 -o {output}\n")
    assert warnings_of(message.partition("echocfb cancel")[2]) == []
    cleaned = as_played(output, 2)
    assert_clean(cleaned)
    assert voice_lateness_ms(cleaned) == pytest.approx(voice_lateness_ms(as_played(name, 2)), abs=5)
    shifts_s = []
    for index in (0, 1):
        before, after = packets(name, index), packets(output, index)
        assert [data for data, _ in after] == [data for data, _ in before]
        shifts_s += [new_s - old_s for (_, new_s), (_, old_s) in zip(after, before, strict=True)]
    assert max(shifts_s) - min(shifts_s) < 0.003
    assert '1 "Desktop", 2 channels; 2 "Mic", 2 channels' in refusal(f"{output} -o again.wav")


@pytest.mark.parametrize("extension", ["mkv", "mp4"])
@pytest.mark.parametrize("late", ["mic", "ref"])
def test_a_track_that_starts_late_stays_with_the_picture(extension, late):
    soundfile.write(f"{late}.wav", soundfile.read(f"{late}.wav")[0][round(2.5 * RATE) :], RATE)
    inputs = [f"-itsoffset {2.5 * (side == late)} {side}.wav" for side in ("mic", "ref")]
    record(f"call.{extension}", *inputs)
    result = cancel(f"call.{extension} --reference-track 2 -o clean.{extension} --json")
    assert json.loads(result.stdout)["delay_ms"] == pytest.approx(60, abs=3)
    assert voice_lateness_ms(as_played(f"clean.{extension}", 1)) == pytest.approx(0, abs=5)


def test_timestamps_that_creep_against_the_samples_are_kept():
    record("call.mkv", options="-c:a flac -filter:a asetpts=PTS*1.0015")
    assert warnings_of("call.mkv --mic-track 2 -o clean.mkv") == []
    (_, last_s), (_, cleaned_last_s) = packets("call.mkv", 2)[-1], packets("clean.mkv", 2)[-1]
    assert float(last_s) * (1 - 1 / 1.0015) > 0.012 and abs(cleaned_last_s - last_s) < 0.004


def test_a_broadcast_stream_becomes_mp4():
    record("call.ts", options="-c:v libx264 -c:a aac")
    assert warnings_of("call.ts --mic-track 2 -o clean.mp4") == []
    assert voice_lateness_ms(as_played("clean.mp4", 2)) == pytest.approx(0, abs=5)


def test_subtitles_chapters_and_attachments_are_kept_or_named():
    record("plain.mkv", options="-c:a aac")
    Path("a.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    Path("a.txt").write_text(";FFMETADATA1\ntitle=Call\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=5\ntitle=One\n")
    extras = "-i a.srt -i a.txt -map 0 -map 1 -map_metadata 2 -attach a.txt -metadata:s:t mimetype=text/plain"
    ffmpeg("-i", "plain.mkv", *extras.split(), "-c", "copy", "call.mkv")
    assert warnings_of("call.mkv --mic-track 2 -o clean.mkv") == []
    with av.open("clean.mkv") as clean:
        assert [stream.type for stream in clean.streams][3:] == ["subtitle", "attachment"]
        assert (clean.metadata["title"], clean.chapters()[0]["metadata"]["title"]) == ("Call", "One")
    assert packets("clean.mkv", 3) == packets("call.mkv", 3)
    subtitles, attachment = warnings_of("call.mkv --mic-track 2 -o clean.mp4")
    assert "subtitle" in subtitles and "attachment" in attachment


@pytest.mark.parametrize("output", ["clean.m4a", "clean.webm", "clean.mkv"])
def test_audio_alone_goes_into_a_media_file(output):
    assert warnings_of(f"mic.wav ref.wav -o {output}") == []
    samples = np.frombuffer(ffmpeg("-i", output, "-ar", RATE, "-f", "f32le", "-"), "f")
    assert voice_lateness_ms(samples) == 0 and len(samples) == pytest.approx(len(SCENE.mic), abs=1024)
    assert_clean(samples)


@pytest.mark.parametrize(
    ("inputs", "flags", "advice"),
    [
        (["mic.wav", "ref.wav"], "", "--mic-track 1 --reference-track 2"),
        (["mix.wav", "ref.wav", "mic.wav"], "", "--mic-track 3 --reference-track 2"),
        (["mix.wav", "ref.wav", "mic.wav"], "--mic-track 3", "--mic-track 3 --reference-track 2"),
        (["near.wav", "ref.wav"], "", "--mic-track N --reference-track M"),
    ],
)
def test_the_order_is_suggested_only_by_an_echo(inputs, flags, advice):
    soundfile.write("mix.wav", SCENE.mic + SCENE.reference, RATE)
    soundfile.write("near.wav", SCENE.near + SCENE.noise, RATE)
    record("call.mkv", *inputs)
    assert advice in refusal(f"call.mkv {flags} -o clean.mkv")


def test_with_two_files_the_first_track_is_the_default_and_a_warning_says_so():
    record("call.mkv")
    [warning] = warnings_of("mic.wav call.mkv -o clean.wav")
    assert "ignored" in warning and "--reference-track" in warning
    assert warnings_of("call.mkv ref.wav --mic-track 2 -o clean.wav") == []
    assert_clean(soundfile.read("clean.wav")[0][:, 0] * UPMIX_LOSS)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("call.mkv --mic-track 3", "has the tracks 1"),
        ("call.mkv --mic-track 0", "has the tracks 1"),
        ("call.mkv --mic-track 2 --reference-track 2", "cannot be both"),
        ("mic.wav ref.wav --reference-track 2", "only one audio track"),
        ("mic.wav --mic-track 2 --reference-track 1", "only one audio track"),
        ("call.mkv --reference-channel 2", "same signal"),
        ("call.mkv --mic-track 2 -o clean.webm", "cannot hold the recording's h264 video"),
        ("call.mkv --mic-track 2 -o call.mkv", "also an input"),
    ],
)
def test_a_refusal_names_its_cause(arguments, cause):
    record("call.mkv")
    assert cause in refusal(f"-o clean.mkv {arguments}")


def read_through(*arguments):
    with open_pair(*arguments) as (mic, _):
        for _ in mic.blocks():
            pass
    return mic.warnings


@pytest.mark.parametrize("gain", [1, 0.3, -1])
@pytest.mark.parametrize("coding", ["b.wav", "-b:a 48k b.m4a", "-b:a 48k b.mp3", "-b:a 32k b.opus"])
def test_two_channels_of_one_signal_are_refused(gain, coding):
    soundfile.write("a.wav", np.outer(SCENE.mic, [1, gain]), RATE)
    ffmpeg("-i", "a.wav", *coding.split())
    with pytest.raises(EchoCfbError, match="same signal"):
        read_through(coding.split()[-1], None, None, [2])


@pytest.mark.parametrize("options", ["", "-c:a aac -filter:a:1 volume=0.5", "-c:a:0 aac -c:a:1 libopus"])
def test_two_tracks_of_one_signal_are_refused(options):
    record("call.mkv", "mic.wav", "mic.wav", options=options)
    with pytest.raises(EchoCfbError, match="same signal"):
        read_through("call.mkv", None, None, None, 1, 2)


def test_two_files_of_one_signal_get_a_warning():
    ffmpeg("-i", "mic.wav", "copy.flac")
    [warning] = warnings_of("mic.wav copy.flac -o clean.wav")
    assert "same signal" in warning
    assert SCENE.erle_db(soundfile.read("clean.wav")[0]) < 0.5


@pytest.mark.parametrize("name", ["a.wav", "a.ogg"])
@pytest.mark.parametrize(
    "mic",
    [
        make_scene(11, seconds=9, far_talk=[(0, 6.5)], delay_ms=0).mic,
        SCENE.reference + 0.2 * SCENE.near,
        np.roll(SCENE.reference, 160),
        0 * SCENE.mic,
    ],
    ids=["a room with no delay", "a digital mix whose local talker speaks last", "a bare delay", "silence"],
)
def test_an_echo_is_not_taken_for_a_copy(name, mic):
    soundfile.write(name, np.column_stack([mic, SCENE.reference]), RATE)
    assert read_through(name, None, None, [2]) == []


def test_a_piped_recording_and_a_name_that_standard_output_cannot_encode():
    record("call.mkv")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [*COMMAND, "cancel", "-", "--mic-track", "2", "-o", "会議.mkv"]
    run = subprocess.run(command, input=Path("call.mkv").read_bytes(), env=environment, capture_output=True)
    assert run.returncode == 0 and b"Wrote" in run.stdout, run.stderr
    assert_clean(as_played("会議.mkv", 2))
