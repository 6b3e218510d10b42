"""Carries tags, covers and chapters from one container to another. FFmpeg translates their names."""

import base64
import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO

import av
from av.container import InputContainer, OutputContainer

from echocfb.files.formats.media.container import OLD_TEXT, demuxer_of, is_cover, open_container
from echocfb.files.formats.wav_header import OPENING_BYTES, UNKNOWN_SIZE, read_wav_header
from echocfb.files.formats.wav_writer import WavWriter
from echocfb.files.labels import Chunk, Labels

# Tags about how a file was coded, which would be false of its cleaned copy.
CODING_TAGS = (
    *("bps", "duration", "encoder", "number_of_", "_statistics_", "itunsmpb", "itunnorm", "replaygain_"),
    *("r128_", "major_brand", "minor_version", "compatible_brands", "waveformatextensible_"),
)
MP4_MUXERS = ("mov", "mp4")
COVER_STREAM_MUXERS = ("flac", "mp3", "mp4")
OGG_MUXERS = ("ogg", "opus")
COVER_TYPES = {"mjpeg": "jpeg", "png": "png", "bmp": "bmp"}  # FFmpeg's codec: the MIME subtype
FRONT_COVER = 3  # among FLAC's kinds of picture
ID3_VERSION = "3"  # Windows does not show the covers of 2.4
ANY_RATE = 48_000


@contextmanager
def open_labelled(labels: Labels) -> Iterator[InputContainer | None]:
    """The file that has the labels, if there are any."""
    original: InputContainer | None
    try:
        if labels.wav_chunks:
            wav = io.BytesIO()
            # FFmpeg wants the markers before their names, and ends the last where `fact` ends the audio.
            chunks = sorted(labels.wav_chunks, key=lambda chunk: chunk.name != b"cue ")
            length = Chunk(b"fact", struct.pack("<I", min(labels.wav_frames, UNKNOWN_SIZE)))
            WavWriter(wav, labels.wav_rate, 1, chunks=[length, *chunks]).finish()
            wav.seek(0)
            original = av.open(wav, "r", format="wav", metadata_errors=OLD_TEXT)
        else:
            original = open_container(labels.path) if labels.path else None
    except av.FFmpegError:  # a format that only libsndfile knows
        original = None
    if original is None:
        yield None
        return
    with original:
        has_any = tags_of(original) or original.chapters() or any(map(is_cover, original.streams))
        yield original if has_any else None


def tags_of(container: InputContainer) -> dict[str, str]:
    is_on_track = demuxer_of(container) == "ogg" and container.streams.audio
    tags = container.metadata | (container.streams.audio[0].metadata if is_on_track else {})
    return {key: text for key, text in tags.items() if not key.lower().startswith(CODING_TAGS)}


def copy_labels(
    original: InputContainer, output: OutputContainer, name: str, warnings: list[str]
) -> list[av.Packet]:
    """Call it when `output` has its other streams. The packets are the covers, to be muxed first."""
    muxer, tags = output.format.name, tags_of(original)
    output.metadata.update(tags)
    _copy_chapters(original, output)
    output.container_options["id3v2_version"] = ID3_VERSION
    # QuickTime's keys, such as com.apple.quicktime.make, need a list that takes the place of iTunes's.
    has_keys = muxer in MP4_MUXERS and demuxer_of(original) == "mov" and any("." in key for key in tags)
    if has_keys:
        output.container_options["movflags"] = "use_metadata_tags"
    covers = [stream for stream in original.streams if is_cover(stream)]
    pictures = {packet.stream_index: packet for packet in islice(original.demux(covers), len(covers))}
    packets = []
    for cover in covers:
        picture = pictures.get(cover.index)
        kind = COVER_TYPES.get(cover.codec_context.name) if cover.codec_context else None
        if not (picture and picture.size and kind and isinstance(cover, av.VideoStream)):
            warnings.append(left_out("cover picture", name))
        elif muxer in COVER_STREAM_MUXERS and cover.codec_context.width and not has_keys:
            copy = output.add_stream_from_template(cover, opaque=True)
            copy.disposition = cover.disposition.value  # type: ignore[assignment]  # PyAV 16 takes no flags
            copy.metadata.update(cover.metadata)
            picture.stream, picture.pts, picture.dts = copy, 0, 0
            packets.append(picture)
        elif muxer == "matroska":
            file_name = cover.metadata.get("filename", f"cover.{kind.replace('jpeg', 'jpg')}")
            output.add_attachment(file_name, f"image/{kind}", bytes(picture))
        elif muxer in OGG_MUXERS and cover is covers[0]:
            output.metadata["METADATA_BLOCK_PICTURE"] = _picture_comment(cover, kind, bytes(picture))
        else:
            warnings.append(left_out("cover picture", name))
    return packets


def _copy_chapters(original: InputContainer, output: OutputContainer) -> None:
    chapters = sorted(original.chapters(), key=lambda chapter: chapter["start"])
    if output.format.name in (*OGG_MUXERS, "flac"):  # FFmpeg reads these comments, but writes only Opus's
        for number, chapter in enumerate(chapters):
            seconds, ms = divmod(round(1000 * chapter["start"] * (chapter["time_base"] or 0)), 1000)
            clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{ms:03}"
            output.metadata[f"CHAPTER{number:03}"] = clock
            output.metadata[f"CHAPTER{number:03}NAME"] = chapter["metadata"].get("title", "")
        return
    if (
        output.format.name in MP4_MUXERS and chapters and chapters[0]["start"] > 0
    ):  # it would be moved to zero
        first = chapters[0]
        chapters.insert(0, first | {"id": -1, "start": 0, "end": first["start"], "metadata": {"title": ""}})
    output.set_chapters(chapters)


def left_out(what: str, name: str) -> str:
    return f"the recording's {what} could not be copied to {name}, and was left out"


def as_wav_chunks(original: InputContainer) -> tuple[Chunk, ...]:
    """The few tags that WAV has fields for."""
    wav, tags = io.BytesIO(), tags_of(original)
    has_time_code = any(key.lower() == "time_reference" for key in tags)
    with _without_audio(wav, "wav", "pcm_s16le", write_bext=str(int(has_time_code))) as output:
        output.metadata.update(tags)
    wav.seek(0)
    return read_wav_header(wav.read(OPENING_BYTES), wav, "").chunks


def as_id3(original: InputContainer, name: str, warnings: list[str]) -> bytes:
    """All the labels as an ID3 tag, which is what an MP3 file without audio is."""
    id3 = io.BytesIO()
    with _without_audio(id3, "mp3", "mp3", write_xing="0") as output:
        output.mux(copy_labels(original, output, name, warnings))
    return id3.getvalue()


@contextmanager
def _without_audio(file: IO[bytes], muxer: str, codec: str, **options: str) -> Iterator[OutputContainer]:
    with av.open(file, "w", format=muxer, container_options={"fflags": "bitexact", **options}) as output:
        output.add_stream(codec, ANY_RATE)
        yield output
        output.start_encoding()


def _picture_comment(cover: av.VideoStream, kind: str, picture: bytes) -> str:
    """FLAC's picture block, as Ogg holds it."""
    mime_type, size = f"image/{kind}".encode(), (cover.codec_context.width, cover.codec_context.height)
    opening = struct.pack(">II", FRONT_COVER, len(mime_type)) + mime_type
    return base64.b64encode(opening + struct.pack(">6I", 0, *size, 0, 0, len(picture)) + picture).decode()
