import io
import os
import struct
import threading

import numpy as np
import pytest
import soundfile
from audio_helpers import difference_db, ffmpeg, read_whole
from hypothesis import given
from hypothesis import strategies as st

from echocfb import EchoCfbError
from echocfb.files.formats.sample_formats import WAV_CODINGS
from echocfb.files.formats.wav_header import read_wav_header
from echocfb.files.formats.wav_reader import wav_source

RATE = 16000
TIME_S = np.arange(3 * RATE)[:, None] / RATE
SWEEPS = (0.4 * np.sin(2 * np.pi * np.array([200, 330]) * TIME_S * (1 + TIME_S))).astype(np.float32)


def encoded(samples=SWEEPS, container="WAV", subtype="PCM_16"):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, subtype, format=container)
    return file.getvalue()


def with_sizes(wav, riff_bytes=None, data_bytes=None):
    wav = bytearray(wav)
    for offset, size in ((4, riff_bytes), (wav.index(b"data") + 4, data_bytes)):
        if size is not None:
            struct.pack_into("<I", wav, offset, size)
    return bytes(wav)


def parse(content):
    stream = io.BytesIO(content)
    header = read_wav_header(stream.read(12), stream, "test.wav")
    if header.subtype is None:
        return None
    source = wav_source(stream, header, "test.wav")
    return np.concatenate([np.zeros((0, source.channels)), *source.blocks()])


@pytest.fixture(params=["file", "pipe"])
def read_content(request, tmp_path):
    def read(content):
        path = tmp_path / "Ça va [1].WAV"
        if request.param == "file":
            path.write_bytes(content)
        else:
            os.mkfifo(path)
            threading.Thread(target=path.write_bytes, args=(content,), daemon=True).start()
        return read_whole(path)

    return read


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", WAV_CODINGS)
def test_every_wav_coding_reads_as_libsndfile_reads_it(read_content, container, subtype):
    content = encoded(container=container, subtype=subtype)
    samples, source = read_content(content)
    np.testing.assert_array_equal(samples, soundfile.read(io.BytesIO(content), dtype="float32")[0])
    assert (source.sample_rate, source.subtype, source.warnings) == (RATE, subtype, [])


OTHER_FORMATS = [("FLAC", "PCM_24"), ("AIFF", "PCM_16"), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", None)]


@pytest.mark.parametrize(("container", "subtype"), OTHER_FORMATS)
def test_other_formats_are_known_by_their_content(read_content, container, subtype):
    samples, source = read_content(encoded(container=container, subtype=subtype))
    assert difference_db(samples, SWEEPS) < -20
    assert source.warnings == []


def test_compressed_wav_is_read(tmp_path):
    (tmp_path / "a.wav").write_bytes(encoded(subtype="IMA_ADPCM"))
    assert difference_db(read_whole(tmp_path / "a.wav")[0][: len(SWEEPS)], SWEEPS) < -20


@pytest.mark.parametrize(("container", "subtype"), [("WAV", "PCM_24"), ("RF64", "FLOAT"), *OTHER_FORMATS])
def test_a_truncated_file_gives_what_is_there_and_a_warning(read_content, container, subtype):
    long_sweeps = np.tile(SWEEPS, (2, 1))
    content = encoded(long_sweeps, container, subtype)
    samples, source = read_content(content[: len(content) * 3 // 4 + 1])
    assert len(long_sweeps) / 3 < len(samples) < len(long_sweeps)
    assert difference_db(samples, long_sweeps[: len(samples)]) < -15
    assert len(source.warnings) == 1 and "truncated" in source.warnings[0]


@pytest.mark.parametrize(
    ("riff_bytes", "data_bytes"),
    [(None, 0), (0, 0), (36, 0), (None, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x7FFFF024, 0x7FFFF000)],
)
def test_a_header_that_was_never_closed(read_content, riff_bytes, data_bytes):
    samples, source = read_content(with_sizes(encoded(), riff_bytes, data_bytes))
    np.testing.assert_allclose(samples, SWEEPS, atol=2**-15)
    assert source.warnings == []


def test_a_header_last_updated_in_mid_recording(read_content):
    samples, source = read_content(with_sizes(encoded(), 4036, 4000))
    np.testing.assert_allclose(samples, SWEEPS, atol=2**-15)
    assert "longer than its header says" in source.warnings[0]


@pytest.mark.parametrize("tag", [b"TAGSong" + bytes(121), b"LIST\4\0\0\0INFO", b"ID3\3" + bytes(40)])
def test_an_appended_tag_is_not_audio(tag):
    assert len(parse(encoded() + tag)) == len(SWEEPS)


chunks = st.lists(
    st.tuples(st.sampled_from([b"LIST", b"bext", b"JUNK", b"odd "]), st.binary(max_size=70)), max_size=3
)


@given(chunks, chunks, chunks, st.integers(1, 50), st.integers(1, 3), st.sampled_from(["PCM_U8", "PCM_24"]))
def test_extra_chunks_anywhere_change_nothing(before, between, after, frames, channels, subtype):
    def joined(parts):
        return b"".join(
            name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for name, body in parts
        )

    plain = encoded(np.tile(SWEEPS[:frames, :1], channels), subtype=subtype)
    audio = plain[44:][: frames * channels * WAV_CODINGS[subtype][1]]
    body = joined([*before, (b"fmt ", plain[20:36]), *between, (b"data", audio), *after])
    content = b"RIFF" + struct.pack("<I", len(body) + 4) + b"WAVE" + body
    np.testing.assert_array_equal(parse(content), soundfile.read(io.BytesIO(plain), always_2d=True)[0])


@given(
    st.sampled_from(["WAV", "WAVEX", "RF64"]),
    st.dictionaries(st.integers(4, 110), st.sampled_from([0, 1, 3, 0x7F, 0xFF]), max_size=6),
    st.integers(0, 600),
)
def test_a_damaged_header_gives_audio_or_our_error(container, damage, length):
    content = bytearray(encoded(SWEEPS[:100], container))
    for offset, byte in damage.items():
        content[offset] = byte
    try:
        samples = parse(bytes(content[:length]))
    except EchoCfbError as error:
        assert "test.wav" in str(error)
    else:
        assert samples is None or samples.size <= length


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"Dear diary, this is not audio.", "is not audio"),
        ("Nor is this.".encode("utf-16") * 99, "is not audio"),
        (b"\xff\xff\0\0" * 999, "is not audio"),
        (b"\xff\xfb\x90\0" + bytes(range(200)) * 9, "is not audio"),
        (encoded()[:30], "damaged WAV header"),
        (encoded()[:36], "holds no audio"),
        (encoded()[:22] + b"\xff\xff" + encoded()[24:99], "65535 channels"),
        (encoded()[:22] + b"\0\0" + encoded()[24:99], "0 channels"),
        (encoded()[:24] + b"\xff\xff\xff\x7f" + encoded()[28:99], "2147483647 Hz"),
        (encoded()[:24] + b"\1\0\0\0" + encoded()[28:99], "of 1 Hz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_usable_audio_is_refused_by_name(read_content, content, cause):
    with pytest.raises(EchoCfbError, match=cause) as refusal:
        read_content(content)
    assert "Ça va [1].WAV" in str(refusal.value)


@pytest.mark.parametrize("name", ["a.m4a", "a.webm"])
def test_m4a_and_webm_need_no_ffmpeg_program(read_content, tmp_path, monkeypatch, name):
    (tmp_path / "a.wav").write_bytes(encoded())
    ffmpeg("-i", tmp_path / "a.wav", tmp_path / name)
    monkeypatch.setenv("PATH", "")
    samples, source = read_content((tmp_path / name).read_bytes())
    assert difference_db(samples[:: source.sample_rate // RATE][: len(SWEEPS)], SWEEPS) < -15
    assert source.warnings == []


def test_an_mp4_that_was_never_finished_is_named(read_content):
    with pytest.raises(EchoCfbError, match="no index"):
        read_content(b"\0\0\0\x1cftypM4A " + bytes(99))


@pytest.mark.parametrize("coding", ["-f flac", "-f mp3 -q:a 2 -write_xing 0"])
def test_a_stream_that_does_not_state_its_length_is_read_whole(tmp_path, coding):
    # A noisy opening makes the first MP3 frame large, and a length guessed from it too short.
    noisy = np.concatenate([np.random.default_rng(0).uniform(-0.5, 0.5, (RATE // 4, 2)), SWEEPS])
    (tmp_path / "a.wav").write_bytes(encoded(noisy))
    (tmp_path / "stream").write_bytes(ffmpeg("-i", tmp_path / "a.wav", *coding.split(), "-"))
    samples, source = read_whole(tmp_path / "stream")
    assert len(samples) >= len(noisy)
    assert source.warnings == []
