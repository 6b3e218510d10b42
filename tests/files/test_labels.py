"""What a recording holds besides its sound reaches the output, or a warning says that it did not."""

import os
import struct
from pathlib import Path
from xml.etree import ElementTree

import av
import numpy as np
import pytest
import soundfile
from audio_helpers import difference_db, ffmpeg, read_whole, screen_recording

from echocfb import EchoCfbError
from echocfb.files.formats.reader import open_recording
from echocfb.files.formats.writer import create_output
from echocfb.files.pipeline import cancel_files

RATE = 48000
TONES = (0.2 * np.sin(np.arange(RATE + 77)[:, None] * (0.1 + 0.03 * np.arange(8)))).astype(np.float32)
TITLE = "Épisode 会議"
IXML = (
    "<BWFXML><SCENE>12</SCENE><TRACK_LIST><TRACK_COUNT>4</TRACK_COUNT>"
    + "".join(
        f"<TRACK><INTERLEAVE_INDEX>{number}</INTERLEAVE_INDEX><NAME>{name}</NAME></TRACK>"
        for number, name in enumerate(("Playback", "Boom", "Ann", "Bo"), 1)
    )
    + "</TRACK_LIST></BWFXML>"
).encode()


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", TONES[:, :2], RATE)


@pytest.fixture(scope="module")
def tagged(tmp_path_factory):
    """A folder of files with one title and cover, which is too large for libsndfile's header buffer."""
    folder = tmp_path_factory.mktemp("tagged")
    soundfile.write(folder / "plain.wav", TONES[:, :2], RATE)
    ffmpeg("-f", "lavfi", "-i", "color=s=400x400,noise=alls=90", "-frames", 1, folder / "cover.png")
    for extension in ("mp3", "m4a", "flac"):
        inputs = "-i", folder / "plain.wav", "-i", folder / "cover.png"
        options = "-map 0 -map 1 -c:v copy -disposition:v attached_pic -metadata artist=Ann"
        ffmpeg(*inputs, *options.split(), "-metadata", f"title={TITLE}", folder / f"in.{extension}")
    return folder


def copy(name, output):
    """The warnings of the way from a file to an output, with nothing cancelled."""
    with open_recording(name) as recording:
        [source] = recording.open_tracks([1])
        with create_output(output, source) as write:
            for block in source.blocks():
                write(block)
    return source.warnings


def tags(name):
    with av.open(name) as file:
        return {key.lower(): text for key, text in (file.streams[0].metadata | file.metadata).items()}


def chapters(name):
    with av.open(name) as file:
        return [
            (chapter["metadata"].get("title"), round(float(chapter["start"] * chapter["time_base"]), 3))
            for chapter in file.chapters()
        ]


def chunk(name, body):
    return struct.pack("<4sI", name, len(body)) + body + bytes(len(body) % 2)


def append_chunks(name, *added):
    Path(name).write_bytes(chunk(b"RIFF", Path(name).read_bytes()[8:] + b"".join(added)))


def cover(name):
    return ffmpeg("-i", name, "-map", "0:v", "-c", "copy", "-f", "image2pipe", "-")


def chunks(name):
    data, position, found = Path(name).read_bytes(), 12, {}
    assert struct.unpack_from("<I", data, 4)[0] == len(data) - 8
    while position < len(data):
        chunk_id, size = struct.unpack_from("<4sI", data, position)
        found[chunk_id] = data[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    return found


def tag_and_mask(name):
    layout = chunks(name)[b"fmt "]
    return int.from_bytes(layout[:2], "little"), int.from_bytes(layout[20:24], "little")


def broadcast_wav():
    """Four channels, with iXML after the audio, as many recorders have it."""
    soundfile.write("four.wav", TONES[:, :4], RATE)
    options = (
        "-af channelmap=channel_layout=4.0 -c:a pcm_s24le -write_bext 1 -metadata time_reference=5000000000"
    )
    ffmpeg("-i", "four.wav", *options.split(), "in.wav")
    append_chunks("in.wav", chunk(b"iXML", IXML))


def test_broadcast_wav_comes_through_whole():
    broadcast_wav()
    assert copy("in.wav", "out.wav") == []
    before, after = chunks("in.wav"), chunks("out.wav")
    assert all(after[name] == before[name] for name in (b"bext", b"iXML", b"fmt ", b"data"))
    assert tag_and_mask("out.wav") == (0xFFFE, 0x107)


def test_the_time_code_and_the_mask_survive_flac():
    broadcast_wav()
    assert copy("in.wav", "out.flac") == copy("out.flac", "out.wav") == []
    assert struct.unpack_from("<Q", chunks("out.wav")[b"bext"], 338) == (5_000_000_000,)
    assert tag_and_mask("out.wav") == (0xFFFE, 0x107)


def test_the_labels_describe_the_channels_that_were_chosen():
    broadcast_wav()
    cancel_files("in.wav", None, "out.wav", reference_channels=[1], options={"suppress": False})
    ixml = ElementTree.fromstring(chunks("out.wav")[b"iXML"])
    listed = [(track.findtext("INTERLEAVE_INDEX"), track.findtext("NAME")) for track in ixml.iter("TRACK")]
    assert listed == [("1", "Boom"), ("2", "Ann"), ("3", "Bo")] and ixml.findtext("SCENE") == "12"
    assert tag_and_mask("out.wav") == (0xFFFE, 0x106) and tags("out.wav")["time_reference"] == "5000000000"


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24", "FLOAT", "ULAW"])
def test_only_more_than_two_channels_need_an_extensible_header(subtype):
    for channels in (1, 2, 3):
        soundfile.write("in.wav", TONES[:, :channels], RATE, subtype)
        copy("in.wav", "out.wav")
        assert (tag_and_mask("out.wav")[0] == 0xFFFE) == (channels > 2)
        np.testing.assert_array_equal(soundfile.read("out.wav")[0], soundfile.read("in.wav")[0])


@pytest.mark.parametrize(
    ("source", "output"),
    [
        *[("mp3", output) for output in ("mp3", "wav", "ogg", "mp4")],
        *[("m4a", output) for output in ("m4a", "flac", "opus")],
        *[("flac", output) for output in ("flac", "mp3", "aiff", "mkv")],
    ],
)
def test_tags_and_the_cover_are_kept_and_change_no_sample(tagged, source, output):
    assert copy(tagged / f"in.{source}", f"out.{output}") == []
    assert copy(f"out.{output}", "again.flac") == []
    for name in (f"out.{output}", "again.flac"):
        assert (tags(name)["title"], tags(name)["artist"]) == (TITLE, "Ann")
        assert cover(name) == (tagged / "cover.png").read_bytes()
    samples = (
        read_whole(f"out.{output}")[0]
        if output in ("mp4", "m4a", "mkv")
        else soundfile.read(f"out.{output}")[0]
    )
    assert len(samples) == len(read_whole(tagged / f"in.{source}")[0]) or output in ("mp4", "m4a")
    assert difference_db(samples[: len(TONES)], TONES[:, :2]) < -15
    assert not list(Path().glob(".*"))


def test_a_cover_that_does_not_fit_is_named(tagged):
    [warning] = copy(tagged / "in.flac", "out.webm")
    assert "cover picture" in warning and tags("out.webm")["title"] == TITLE


@pytest.mark.parametrize("output", ["mp3", "m4a", "ogg", "opus", "flac", "wav", "aiff", "mkv"])
def test_a_podcasts_chapters_are_kept(output):
    marks = "".join(
        f"[CHAPTER]\nTIMEBASE=1/10\nSTART={start}\nEND={end}\ntitle={title}\n"
        for start, end, title in ((0, 7, "One"), (7, 10, TITLE))
    )
    Path("a.txt").write_text(f";FFMETADATA1\n{marks}", "utf-8")
    ffmpeg("-i", "a.wav", "-i", "a.txt", "in.m4a")
    assert copy("in.m4a", f"out.{output}") == copy(f"out.{output}", "again.mp3") == []
    assert chapters(f"out.{output}") == chapters("again.mp3") == [("One", 0), (TITLE, 0.7)]


@pytest.mark.parametrize("output", ["mp3", "m4a", "ogg", "flac", "aiff", "mkv"])
@pytest.mark.parametrize("rate", [16000, 44100])
def test_a_wavs_markers_keep_their_times_and_names(rate, output):
    soundfile.write("in.wav", np.resize(TONES[:, 0], 4 * rate), rate)
    markers = [("Café", 2.6), ("First", 0.5)]  # in the order in which they were set
    points, names = b"", b""
    for number, (name, time_s) in enumerate(markers):
        points += struct.pack("<II4sIII", number, 0, b"data", 0, 0, round(time_s * rate))
        names += chunk(b"labl", struct.pack("<I", number) + name.encode("cp1252") + b"\0")
    append_chunks("in.wav", chunk(b"LIST", b"adtl" + names), chunk(b"cue ", struct.pack("<I", 2) + points))
    assert copy("in.wav", f"out.{output}") == []
    assert [found for found in chapters(f"out.{output}") if found[0]] == markers[::-1]
    with av.open(f"out.{output}") as file:
        assert float(file.chapters()[-1]["end"] * file.chapters()[-1]["time_base"]) == pytest.approx(
            4, abs=0.1
        )


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize("output", ["out.flac", "out.mp3", "out.m4a"])
def test_info_text_is_read_as_it_was_meant(encoding, output):
    title = "Café “Müller”, 5 €"
    append_chunks("a.wav", chunk(b"LIST", b"INFO" + chunk(b"INAM", title.encode(encoding) + b"\0")))
    assert copy("a.wav", output) == [] and tags(output)["title"] == title


def test_loudness_that_was_measured_of_the_input_is_not_claimed_of_the_output():
    opening = b"Take 1".ljust(346, b"\0") + struct.pack("<H", 2) + bytes(range(64))
    ending = bytes(180) + b"A=PCM\r\n\0"
    loudness = b"<LOUDNESS><LOUDNESS_VALUE>-23</LOUDNESS_VALUE></LOUDNESS>"
    loudness += b"<BWF_MAX_TRUE_PEAK_LEVEL>-1</BWF_MAX_TRUE_PEAK_LEVEL>"
    append_chunks(
        "a.wav",
        chunk(b"bext", opening + struct.pack("<5h", -2300, 700, -100, -1800, -2000) + ending),
        chunk(b"iXML", IXML.replace(b"<SCENE>", loudness + b"<SCENE>")),
    )
    copy("a.wav", "out.wav")
    assert chunks("out.wav")[b"bext"] == opening + b"\xff\x7f" * 5 + ending
    assert chunks("out.wav")[b"iXML"] == IXML


@pytest.mark.parametrize("output", ["out.mov", "out.mp4", "out.mkv"])
def test_quicktime_tags_and_the_time_code_are_kept_without_a_warning(output):
    options = "-timecode 01:02:03:04 -movflags use_metadata_tags -metadata com.apple.quicktime.make=Apple"
    screen_recording("in.mov", "a.wav", seconds=1, options=f"{options} -metadata title=Take")
    assert copy("in.mov", output) == []
    kept = tags(output)
    assert (kept["com.apple.quicktime.make"], kept["title"], kept["timecode"]) == (
        "Apple",
        "Take",
        "01:02:03:04",
    )


@pytest.mark.parametrize("channels", [3, 6, 8])
@pytest.mark.parametrize("output", ["out.m4a", "out.opus", "out.webm"])
def test_every_channel_is_whole_and_in_its_place(output, channels):
    soundfile.write("in.wav", TONES[:, :channels], RATE)
    copy("in.wav", output)
    played = np.frombuffer(ffmpeg("-i", output, "-f", "f32le", "-"), "f").reshape(-1, channels)
    for samples in (played, read_whole(output)[0]):
        assert max(map(difference_db, samples[: len(TONES)].T, TONES.T)) < -15


def test_vorbis_refuses_the_channels_that_it_would_not_keep():
    soundfile.write("in.wav", TONES[:, :6], RATE)
    with pytest.raises(EchoCfbError, match="only the bass"):
        copy("in.wav", "out.ogg")
    assert not os.path.exists("out.ogg")


@pytest.mark.parametrize("output", ["out.flac", "out.wav"])
def test_clipped_samples_are_counted(output):
    soundfile.write("in.wav", 10 * TONES[:, 0], RATE, "FLOAT")
    soundfile.write("silence.wav", 0 * TONES[:, 0], RATE)
    cancel_files("in.wav", "silence.wav", "float.wav")
    count = np.sum(np.abs(soundfile.read("float.wav")[0]) > 1)
    clipping = [text for text in cancel_files("in.wav", "silence.wav", output).warnings if "clipped" in text]
    assert count > 1000 and [text.split()[0] for text in clipping] == (
        [] if output == "out.wav" else [str(count)]
    )


def test_trimmed_footage_stays_hidden_or_is_named():
    screen_recording("whole.mp4", "-stream_loop 3 a.wav", seconds=4)
    ffmpeg("-ss", 1.5, "-i", "whole.mp4", "-c", "copy", "in.mp4")
    assert copy("whole.mp4", "out.mkv") == copy("in.mp4", "out.mp4") == []
    with av.open("out.mp4") as file:
        assert float(file.streams[0].duration * file.streams[0].time_base) == pytest.approx(2.5, abs=0.11)
    [warning] = copy("in.mp4", "out.mkv")
    assert "trimmed" in warning and "1.5 s" in warning


@pytest.mark.parametrize(
    ("change", "is_followed", "comes_back"),
    [
        ("-mpegts_start_pid 0x200", True, False),
        ("-streamid 1:0x300", True, True),
        ("-mpegts_start_pid 0x200 -mpegts_pmt_start_pid 0x1100 -mpegts_service_id 5", False, False),
        ("-streamid 1:0x300 -mpegts_service_id 5", False, True),
    ],
)
def test_a_broadcast_whose_pids_change_is_read_to_its_end_or_warns(change, is_followed, comes_back):
    parts = [(12, "-output_ts_offset 1"), (3, f"-output_ts_offset 13 {change}")] + [
        (3, "-output_ts_offset 16")
    ] * comes_back
    with open("in.ts", "wb") as file:
        for seconds, options in parts:
            screen_recording(
                "part.ts", "-stream_loop -1 a.wav", seconds=seconds, options=f"-t {seconds} {options}"
            )
            file.write(Path("part.ts").read_bytes())
    samples, source = read_whole("in.ts")
    sounding_s = np.sum(np.abs(samples).max(axis=1) > 1e-4) / RATE
    assert sounding_s == pytest.approx(12 + 3 * is_followed + 3 * comes_back, abs=0.2)
    assert any("another PID" in warning for warning in source.warnings) != is_followed
