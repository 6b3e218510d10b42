"""Which bytes of a pipe are samples."""

import io
import re
import struct

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from echocfb import EchoCfbError
from echocfb.stream.framing import Framer, Layout
from echocfb.stream.signatures import SYNC_WORDS

RATE = 48000
FRAMES = np.arange(1000, 1060, dtype="<i2").reshape(-1, 3)
RAW = FRAMES.tobytes()
UNKNOWN = 0xFFFFFFFF


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def wav(before=b"", after=b"", data_bytes=None, riff_bytes=None):
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 3, RATE, 6 * RATE, 6, 16))
    return chunk(b"RIFF", b"WAVE" + layout + before + chunk(b"data", RAW, data_bytes) + after, riff_bytes)


# Each holds FRAMES. These tell where they end, so anything may follow.
WHOLE_FILES = [
    wav(),
    wav(before=chunk(b"bext", b"odd")),
    wav(after=chunk(b"LIST", b"INFO" + chunk(b"INAM", b"title")) + chunk(b"any ", b"odd")),
    wav(before=chunk(b"JUNK", bytes(30)), after=chunk(b"any ", b"even")),
    wav() + chunk(b"id3 ", b"outside the file's size"),
    wav() + b"TAG" + bytes(125),
    wav() + b"ID3\4\0\0\0\0\1\2" + bytes(130),
    wav(data_bytes=12, riff_bytes=48),  # the size of its first block
]
OPEN_ENDED = [
    RAW,
    wav(data_bytes=UNKNOWN, riff_bytes=UNKNOWN),
    wav(data_bytes=0, riff_bytes=36),
    wav(data_bytes=6000),  # its writer was stopped
    wav(data_bytes=0x7FFF0000, after=chunk(b"LIST", b"INFO")),
]


def framer(channels=3, warn=pytest.fail):
    return Framer(Layout(RATE, channels, "s16"), "it", warn)


def cut(framer, data, cuts):
    pieces = np.split(np.frombuffer(data, np.uint8), sorted(cuts))
    return np.concatenate([framer.cut(piece.tobytes()) for piece in pieces])


@given(
    st.lists(st.sampled_from(WHOLE_FILES[:-1]), max_size=3),
    st.sampled_from(WHOLE_FILES + OPEN_ENDED[:-1]),
    st.lists(st.integers(0, 900)) | st.just(range(2000)),
)
def test_frames_do_not_depend_on_where_reads_end(files, last, cuts):
    frames = cut(cutter := framer(), b"".join([*files, last]), cuts)
    assert np.array_equal(frames, np.tile(FRAMES, (len(files) + 1, 1))) and cutter.end() == 0


@pytest.mark.parametrize("first", OPEN_ENDED, ids=range(len(OPEN_ENDED)))
def test_a_header_ends_audio_of_unknown_length(first):
    assert np.array_equal(framer().cut(first + wav()), np.tile(FRAMES, (2, 1)))


@pytest.mark.parametrize("read_bytes", range(13))
def test_a_read_that_ends_inside_such_a_header_costs_at_most_one_frame(read_bytes):
    frames = cut(framer(), RAW + wav(), [len(RAW) + read_bytes])
    assert len(frames) <= 41 and np.array_equal(frames[-20:], FRAMES)


def test_a_torn_frame_does_not_shift_the_next_writers_channels():
    warnings = []
    assert np.array_equal(framer(warn=warnings.append).cut(RAW + b"\1" + wav()), np.tile(FRAMES, (2, 1)))
    assert len(warnings) == 1 and "1 byte(s)" in warnings[0]


def test_a_header_may_hold_a_large_picture():
    data = wav(before=chunk(b"id3 ", bytes(300_000)))
    assert np.array_equal(cut(framer(), data, range(0, len(data), 65536)), FRAMES)


def test_a_flushs_position_counts_headers_and_its_frames_do_not():
    (cutter := framer()).cut(2 * (file := WHOLE_FILES[2]))
    assert [cutter.frames_after(position) for position in (0, 44 + 30, len(file), 2 * len(file))] == [
        40,
        35,
        20,
        0,
    ]


def encoded(muxer, codec, **options):
    samples = np.random.default_rng(0).normal(0, 3000, (1, RATE // 2)).astype("<i2")
    frame = av.AudioFrame.from_ndarray(samples, "s16", "mono")
    frame.sample_rate, frame.pts = RATE, 0
    with av.open(file := io.BytesIO(), "w", muxer, options=options) as container:
        track = container.add_stream(codec, RATE, layout="mono")
        container.mux([*track.encode(frame), *track.encode(None)])
    return file.getvalue()


@pytest.mark.parametrize(
    "muxer, codec, options, name",
    [
        ("mp3", "mp3", {}, "MP3"),
        ("mp3", "mp3", {"id3v2_version": "0"}, "MP3"),
        ("mp2", "mp2", {}, "MP2"),
        ("adts", "aac", {}, "AAC"),
        ("ac3", "ac3", {}, "AC-3"),
        ("flac", "flac", {}, "FLAC"),
        ("ogg", "libopus", {}, "Ogg"),
        ("webm", "libopus", {}, "WebM"),
        ("mp4", "aac", {}, "M4A"),
        ("mpegts", "aac", {}, "MPEG-TS"),
        ("aiff", "pcm_s16be", {}, "AIFF"),
        ("au", "pcm_s16be", {}, "AU"),
        ("caf", "pcm_s16le", {}, "CAF"),
        ("w64", "pcm_s16le", {}, "Wave64"),
        ("avi", "pcm_s16le", {}, "AVI"),
    ],
)
def test_another_format_is_refused_by_name_however_it_is_read(muxer, codec, options, name):
    data = encoded(muxer, codec, **options)
    for cuts in ([], range(0, len(data), 101)):
        with pytest.raises(EchoCfbError, match=f"^it is .*{name}"):
            cut(framer(), data, cuts)


def test_samples_that_begin_like_a_sync_word_are_still_samples():
    rng, words = np.random.default_rng(0), np.arange(1 << 16).astype("<u2")
    sync_words = [
        word for word in words if any(re.match(sync, word.tobytes()) for sync in SYNC_WORDS.values())
    ]
    for first in np.array(sync_words).view("<i2"):
        for spread in (0, 1, 30, 3000):
            samples = np.r_[first, first + np.rint(rng.normal(0, spread, 4000))].astype("<i2")
            assert np.array_equal(framer(1).cut(samples.tobytes())[:, 0], samples)
