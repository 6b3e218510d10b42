import io
import os
import resource
import wave

import numpy as np
import pytest
import soundfile
from audio_helpers import difference_db, read_whole
from hypothesis import given
from hypothesis import strategies as st

from echocfb import EchoCfbError
from echocfb.files.formats.reader import open_audio
from echocfb.files.formats.sample_formats import INTEGER_BITS, WAV_CODINGS
from echocfb.files.formats.wav_writer import WavWriter
from echocfb.files.formats.writer import create_audio
from echocfb.files.paths import refuse_overwrite

RATE = 16000
TONES = (0.4 * np.sin(np.arange(RATE)[:, None] * [0.11, 0.23])).astype(np.float32)


def write(path, samples, subtype="PCM_16", sample_rate=RATE):
    with create_audio(path, sample_rate, samples.shape[1], subtype) as append:
        append(samples)
    return path


@pytest.mark.parametrize(
    ("name", "asked", "kept"),
    [("a.WAV", subtype, subtype) for subtype in WAV_CODINGS]
    + [
        ("a.wav", "VORBIS", "PCM_16"),
        ("a.wav", "PCM_S8", "PCM_U8"),
        ("a.flac", "PCM_24", "PCM_24"),
        ("a.flac", "FLOAT", "PCM_24"),
        ("a.flac", "PCM_U8", "PCM_S8"),
        ("a.flac", "ULAW", "PCM_16"),
        ("a.aiff", "FLOAT", "FLOAT"),
        ("a.ogg", "PCM_16", "VORBIS"),
        ("a.opus", "PCM_16", "OPUS"),
        ("a.mp3", "PCM_16", "MPEG_LAYER_III"),
    ],
)
def test_the_sample_format_is_kept_where_the_container_allows(tmp_path, name, asked, kept):
    path = write(tmp_path / name, TONES, asked)
    assert soundfile.info(path).subtype == kept
    assert difference_db(soundfile.read(path)[0], TONES) < -20


@pytest.mark.parametrize("name", ["a.wav", "a.aiff"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "ULAW", "ALAW"])
def test_overrange_never_wraps(tmp_path, name, subtype):
    loud = np.array([[1.0], [1.05], [9.0], [np.inf], [-1.0], [-1.05], [-np.inf], [np.nan]], np.float32)
    stored = soundfile.read(write(tmp_path / name, loud, subtype))[0]
    np.testing.assert_allclose(stored, [1, 1, 1, 1, -1, -1, -1, 0], atol=0.03)


@given(
    st.lists(st.floats(-0.875, 0.875, width=32), min_size=1), st.sampled_from(["PCM_U8", "PCM_16", "PCM_24"])
)
def test_samples_are_rounded_to_the_nearest_level(values, subtype):
    file = io.BytesIO()
    writer = WavWriter(file, RATE, 1, subtype)
    writer.write(np.array(values, np.float32))
    writer.finish()
    stored = soundfile.read(io.BytesIO(file.getvalue()))[0]
    np.testing.assert_allclose(stored, values, rtol=0, atol=2.0 ** -INTEGER_BITS[subtype])


def test_faint_residue_becomes_digital_silence_in_flac(tmp_path):
    assert not soundfile.read(write(tmp_path / "a.flac", TONES * 2**-15))[0].any()


def test_the_standard_library_reads_our_wav(tmp_path):
    with wave.open(str(write(tmp_path / "a.wav", TONES))) as file:
        assert (file.getnframes(), file.getnchannels()) == TONES.shape


def test_an_unfinished_wav_still_plays():
    file = io.BytesIO()
    WavWriter(file, RATE, 2).write(TONES)
    assert difference_db(soundfile.read(io.BytesIO(file.getvalue()))[0], TONES) < -80


def test_a_wav_stays_whole_past_4_gib(tmp_path):
    hole_frames = 2**32 // 8
    with open(tmp_path / "long.wav", "wb") as file:
        writer = WavWriter(file, RATE, 2, "FLOAT")
        file.seek(8 * hole_frames, os.SEEK_CUR)  # silence that takes no disk
        writer.write(TONES)
        writer.finish()
    np.testing.assert_array_equal(soundfile.read(tmp_path / "long.wav", start=hole_frames)[0], TONES)
    with open_audio(tmp_path / "long.wav") as source:
        assert source.frames == hole_frames + len(TONES)


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.aiff", "a.ogg", "a.opus", "a.mp3", "a.m4a", "a.mkv"])
@pytest.mark.parametrize("share_that_fits", [0.0, 0.5, 0.999])
def test_a_full_disk_leaves_the_earlier_output(tmp_path, name, share_that_fits):
    earlier = write(tmp_path / name, TONES).read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(EchoCfbError, match=f"cannot write .*{name}: File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(len(earlier) * share_that_fits), limits[1]))
        try:
            write(tmp_path / name, TONES)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    write(tmp_path / "real.wav", TONES[:9]).chmod(0o600)
    (tmp_path / "link.wav").symlink_to("real.wav")
    write(tmp_path / "link.wav", TONES)
    assert len(read_whole(tmp_path / "real.wav")[0]) == len(TONES)
    assert (tmp_path / "real.wav").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.opus", "44100 Hz"),
        ("a.avi", "must end in"),
        ("no/a.wav", "folder does not exist"),
        (".", "is a folder"),
    ],
)
def test_an_impossible_output_is_refused(tmp_path, name, cause):
    with pytest.raises(EchoCfbError, match=cause):
        write(tmp_path / name, TONES, sample_rate=44100)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_recognised_under_another_name(tmp_path, link):
    link(write(tmp_path / "mic.wav", TONES), tmp_path / "out.wav")
    refuse_overwrite([tmp_path / "other.wav"], [tmp_path / "mic.wav"])
    with pytest.raises(EchoCfbError, match="also an input"):
        refuse_overwrite([tmp_path / "out.wav"], [tmp_path / "mic.wav"])
