"""Files as recorders, browsers and `cat` leave them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from audio_helpers import difference_db, ffmpeg, read_whole, screen_recording
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from echocfb import EchoCfbError
from echocfb.files.formats.media import demuxer
from echocfb.files.formats.media.timeline import Piece, Timeline
from echocfb.files.formats.reader import open_recording
from echocfb.study.evaluation.scenes import make_scene

RATE = 16000
SPEECH = make_scene(5, seconds=8, reference_dbfs=-20).reference


@pytest.fixture(autouse=True)
def speech(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", SPEECH, RATE)


def made(name, options=""):
    ffmpeg("-y", "-i", "a.wav", *options.split(), name)
    return Path(name).read_bytes()


def read(content):
    """Mono at RATE, and the warnings. The name gives nothing away."""
    Path("content").write_bytes(content)
    samples, source = read_whole("content")
    return soxr.resample(samples[:, 0], source.sample_rate, RATE), source.warnings


def lateness_ms(samples, start_s, end_s):
    """Of a stretch of the speech, which has to be there."""
    stretch = SPEECH[round(start_s * RATE) : round(end_s * RATE)]
    found = correlate(samples, stretch, "valid").argmax()
    assert difference_db(samples[found:][: len(stretch)], stretch) < -8
    return 1000 * (found / RATE - start_s)


@pytest.mark.parametrize(
    ("name", "options", "padding_ms"),
    [
        ("b.aac", "-write_id3v2 1", 64),
        ("b.oga", "-c:a flac", 0),
        ("b.caf", "-c:a libopus", 6.5),
        ("b.wav", "-c:a g722", 1.4),
        ("b.wav", "-c:a mp3", 69),
        ("b.flv", "-c:a aac", 64),
        ("b.ts", "", 30),
        ("b.3gp", "-c:a aac", 0),
        ("b.mov", "-c:a pcm_s24le", 0),
        ("b.mka", "-c:a libopus", 0),
        ("b.avi", "-c:a pcm_u8", 0),
    ],
)
def test_a_format_is_read_whole_with_no_warning(name, options, padding_ms):
    samples, warnings = read(made(name, options))
    assert warnings == []
    assert lateness_ms(samples, 6, 7.9) == pytest.approx(padding_ms, abs=0.2)
    assert len(samples) < len(SPEECH) + 0.15 * RATE


@pytest.mark.parametrize(
    ("name", "options"),
    [("b.m4a", ""), ("b.webm", ""), ("b.mka", ""), ("b.wma", ""), ("b.aac", ""), ("b.m4a", "-ac 8")],
)
def test_the_samples_are_those_that_the_ffmpeg_program_gives(name, options):
    made(name, options)
    samples = read_whole(name)[0]
    expected = np.frombuffer(ffmpeg("-i", name, "-f", "f32le", "-"), "<f4").reshape(-1, samples.shape[1])
    assert abs(len(samples) - len(expected)) <= 1024  # versions differ on the last packet's padding
    assert difference_db(samples[: len(SPEECH) - 1024], expected[: len(SPEECH) - 1024]) < -40


@pytest.mark.parametrize("name", ["b.mp3", "b.opus", "b.ogg", "b.flac"])
def test_the_samples_are_those_that_libsndfile_gives(name):
    made(name)
    samples, source = read_whole(name)
    expected, rate = soundfile.read(name, always_2d=True)
    assert source.sample_rate == rate and difference_db(samples, expected) < -90


@pytest.mark.parametrize("name", ["b.webm", "b.m4a", "b.opus", "b.ts"])
def test_a_gap_stays_a_gap(name):
    samples, warnings = read(made(name, "-af aselect='not(between(t,2,5))'"))
    assert lateness_ms(samples, 6, 7.9) == pytest.approx(lateness_ms(samples, 0, 1.8), abs=0.6)
    assert np.abs(samples[round(3.1 * RATE) : round(4.9 * RATE)]).max() < 1e-4 and warnings == []


@pytest.mark.parametrize(
    ("extension", "second_options"),
    [("mp3", ""), ("mp3", "-ac 2 -ar 44100"), ("opus", ""), ("opus", "-ac 2"), ("ogg", ""), ("flac", "")],
)
def test_joined_files_follow_each_other_to_the_sample(extension, second_options):
    joined = made(f"b.{extension}", "-t 4") + made(f"c.{extension}", f"-ss 4 {second_options}")
    samples, warnings = read(joined)
    assert warnings == [] and len(samples) == pytest.approx(len(SPEECH), abs=2)
    assert [lateness_ms(samples, *span) for span in ((0, 3), (5, 7.9))] == pytest.approx([0, 0], abs=0.1)
    assert read_whole("content")[1].sample_rate == RATE


@pytest.mark.parametrize("extension", ["ts", "aac", "webm", "m4a"])
def test_other_joined_files_are_read_on_or_warned_of(extension):
    samples, warnings = read(made(f"b.{extension}", "-t 4") + made(f"c.{extension}", "-ss 4"))
    assert 8 * RATE <= len(samples) < 8.3 * RATE or "bytes of it could not be read" in warnings[0]


def test_an_mp3_that_starts_in_mid_frame():
    samples, warnings = read(made("b.mp3")[1001:])
    assert warnings == [] and -400 < lateness_ms(samples, 6, 7.9) < 0


@pytest.mark.parametrize("padding_bytes", [1, 700, 100_000])
def test_tags_and_padding_around_an_mp3_are_not_audio(padding_bytes):
    bare = made("b.mp3", "-id3v2_version 0")
    picture = b"APIC" + np.random.default_rng(0).bytes(16380)
    ape = (
        b"APETAGEX\xd0\x07\0\0" + len(picture).to_bytes(4, "little") + bytes(7) + b"\xa0" + bytes(8) + picture
    )
    samples, warnings = read(b"ID3\4\0\0\0\1\0\0" + picture + bytes(padding_bytes) + bare + ape + b"TAG" * 40)
    assert warnings == [] and len(samples) == len(SPEECH) and lateness_ms(samples, 0, 2) == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("b.webm", ""),
        ("b.mp4", "-movflags faststart"),
        ("b.mp3", ""),
        ("b.flv", "-c:a aac"),
        ("b.wav", "-c:a mp3"),
    ],
)
def test_a_file_cut_short_says_how_much_is_missing(name, options):
    content = made(name, options)
    samples, warnings = read(content[: len(content) * 6 // 10])
    assert 3 * RATE < len(samples) < 6 * RATE and len(warnings) == 1 and "truncated" in warnings[0]
    assert float(warnings[0].split()[-4]) == pytest.approx(8 - len(samples) / RATE, abs=0.2)


@pytest.mark.parametrize(
    ("name", "options"), [("b.oga", "-c:a flac"), ("b.ogg", "-ar 44100"), ("b.opus", "")]
)
@pytest.mark.parametrize("kept_share", [0.7, 0.999])
def test_an_ogg_file_cut_short_is_warned_of(name, options, kept_share):
    content = made(name, options) * 2
    assert read(content)[1] == []
    assert "truncated" in read(content[: int(len(content) * kept_share)])[1][0]


@pytest.mark.parametrize("name", ["b.ogg", "b.opus"])
def test_a_whole_ogg_file_of_one_page_is_not_warned_of(name):
    samples, warnings = read(made(name, "-t 0.3"))
    assert len(samples) == pytest.approx(0.3 * RATE, abs=1) and warnings == []


@pytest.mark.parametrize(
    ("name", "options"),
    [("b.webm", "-cluster_time_limit 500"), ("b.m4a", ""), ("b.opus", ""), ("b.flac", "")],
)
def test_damage_is_named_and_what_follows_keeps_its_time(name, options):
    content = bytearray(made(name, options))
    content[len(content) // 3 : len(content) // 3 + 2000] = bytes(2000)
    samples, warnings = read(content)
    assert len(warnings) == 1 and "damaged" in warnings[0]
    assert lateness_ms(samples, 6, 7.9) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("name", ["raw.mp3", "raw.aac", "raw.g722", "raw.al", "raw.sln"])
@pytest.mark.parametrize("gain", [32767, 30])
def test_a_name_does_not_make_audio_of_raw_samples(name, gain):
    Path(name).write_bytes(np.floor(SPEECH * gain).astype("<i2").tobytes())
    with pytest.raises(EchoCfbError, match="not audio"):
        read_whole(name)


def test_a_playlist_is_not_followed():
    with pytest.raises(EchoCfbError, match="not audio"):
        read(b"ffconcat version 1.0\nfile a.wav\n")


def test_a_video_without_sound_says_so():
    screen_recording("b.mkv", seconds=1)
    with pytest.raises(EchoCfbError, match="holds no audio"):
        read_whole("b.mkv")


@pytest.mark.parametrize("waiting_bytes", [demuxer.MAX_WAITING_BYTES, 5000])
def test_tracks_that_start_apart_stay_aligned_however_they_are_read(monkeypatch, waiting_bytes):
    monkeypatch.setattr(demuxer, "MAX_WAITING_BYTES", waiting_bytes)
    soundfile.write("late.wav", SPEECH[3 * RATE :], RATE)
    screen_recording("b.mkv", "a.wav", "-itsoffset 3 late.wav", seconds=8, options="-c:a flac")
    with open_recording("b.mkv") as recording:
        late, whole = (np.concatenate(list(source.blocks())) for source in recording.open_tracks([2, 1]))
    np.testing.assert_array_equal(late[3 * RATE :], whole[3 * RATE :])
    assert len(whole) == len(SPEECH) and not late[: 3 * RATE].any()


def laid_out(times_s):
    """Where each packet of 20 ms lands, in seconds, and the timeline."""
    timeline = Timeline()
    pieces = (Piece(time_s, 1000, np.ones((20, 1), np.float32)) for time_s in times_s)
    samples = np.concatenate([piece.samples for piece in timeline.lay_out(pieces)])
    return np.flatnonzero(samples)[::20] / 1000, timeline


@given(st.sets(st.integers(1, 200), max_size=30), st.floats(-1, 1000))
def test_packets_keep_their_times_whichever_are_lost(lost, start_s):
    times_s = np.array([0.02 * number for number in range(300) if number not in lost])
    np.testing.assert_allclose(laid_out(np.round(start_s + times_s, 3))[0], times_s, atol=0.0011)


@given(st.integers(0, 99), st.floats(0, 0.03), st.floats(-1e-3, 1e-3))
def test_jitter_and_creep_put_no_silence_in(seed, jitter_s, creep):
    even_s = 0.02 * np.arange(3000)
    jitters_s = np.random.default_rng(seed).uniform(0, jitter_s, len(even_s))
    places_s, timeline = laid_out(even_s * (1 + creep) + jitters_s)
    np.testing.assert_allclose(places_s, even_s)
    assert timeline.creep[-1][1] == pytest.approx(60 * creep + jitter_s / 2 - jitters_s[0], abs=0.012)


@pytest.mark.parametrize("leap_s", [-2, 90_000])
def test_timestamps_that_start_again_lose_nothing_and_add_nothing(leap_s):
    even_s = 0.02 * np.arange(200)
    places_s, timeline = laid_out(even_s + leap_s * (even_s >= 2))
    np.testing.assert_allclose(places_s, even_s)
    assert timeline.closed_s == pytest.approx(max(leap_s, 0))


@pytest.mark.parametrize("subtype", ["PCM_S8", "PCM_16", "PCM_24"])
def test_flac_keeps_its_samples_and_their_format(subtype):
    soundfile.write("b.flac", np.outer(SPEECH[:-7], [1, -1, 0.5]), RATE, subtype)
    samples, source = read_whole("b.flac")
    np.testing.assert_array_equal(samples, soundfile.read("b.flac")[0])
    assert (source.subtype, source.frames, source.warnings) == (subtype, len(samples), [])


@given(st.integers(200, 100_000))
def test_one_wrong_bit_in_a_flac_file_is_warned_of(tmp_path_factory, place):
    soundfile.write(path := tmp_path_factory.getbasetemp() / "b.flac", SPEECH[: 2 * RATE], RATE)
    content = bytearray(path.read_bytes())
    content[max(place % len(content), 200)] ^= 16
    path.write_bytes(content)
    assert "damaged" in read_whole(path)[1].warnings[0]


@pytest.mark.parametrize("container", ["NIST", "IRCAM", "SVX", "MAT5", "PAF", "W64", "CAF", "AU"])
def test_libsndfiles_other_formats_are_read(container):
    soundfile.write("b", SPEECH, RATE, "PCM_16", format=container)
    samples, source = read_whole("b")
    assert difference_db(samples[:, 0], SPEECH) < -60 and source.warnings == []


def test_wav_and_aiff_do_not_load_pyav():
    made("b.aiff")
    program = (
        "import sys; from echocfb.files.sides.channels import open_pair\n"
        "import echocfb.files.formats.writer\n"
        "with open_pair('a.wav', 'b.aiff', None, None): assert 'av' not in sys.modules"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
