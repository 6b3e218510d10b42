"""Opens a file, or a stretch of one, with FFmpeg's libraries, and lets it open nothing else."""

import codecs
import logging
import os
from collections.abc import Iterator
from contextlib import suppress

import av
import av.logging
from av.container import InputContainer
from av.stream import Disposition, Stream

# Formats that hold their own audio and have a header. That leaves out playlists, which open whatever they
# list, and raw samples, which FFmpeg would accept on the strength of the file's name.
DEMUXERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dss,dts,dv,eac3,flac,flv,live_flv,loas,matroska,mov,mp3,mpc,mpc8,"
    "mpeg,mpegts,mxf,nut,ogg,oma,qcp,rm,shn,tak,truehd,tta,voc,w64,wav,wtv,wv,xwma"
)
BARE_STREAMS = ("aac", "ac3", "dts", "eac3", "loas", "mp3")  # no header, so other data can pass for them
# FFmpeg's names for the bits of WAV's channel mask.
SPEAKERS = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)

# Text that is not UTF-8 is Windows-1252, as Windows programs write it in WAV, AIFF and AVI.
OLD_TEXT = "echocfb.windows-1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(OLD_TEXT, _as_windows_1252)

# Some damage is reported only in FFmpeg's log, so errors are logged: to be captured, and never printed.
av.logging.set_level(av.logging.ERROR)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


def open_container(path: str, byte_range: range | None = None, demuxer: str | None = None) -> InputContainer:
    # By name, because Ctrl-C raised inside a Python file object's callback would be swallowed.
    url = f"file:{os.path.abspath(path)}"
    options = {"format_whitelist": DEMUXERS, "protocol_whitelist": "file,subfile"}
    options["merge_pmt_versions"] = "1"  # a track of MPEG-TS goes on when its PID changes
    if byte_range is not None:
        url = f"subfile:{url}"
        options |= {"start": str(byte_range.start), "end": str(byte_range.stop)}
    return av.open(url, "r", format=demuxer, container_options=options, metadata_errors=OLD_TEXT)


def demuxer_of(container: InputContainer) -> str:
    """As named in DEMUXERS."""
    return container.format.name.partition(",")[0]


def packets_of(container: InputContainer) -> Iterator[av.Packet]:
    """PyAV may trip, after the last packet, over a stream that began when the file was already open."""
    with suppress(IndexError):
        yield from container.demux()


def channel_mask_of(stream: av.AudioStream) -> int:
    names = [channel.name for channel in stream.layout.channels]
    is_in_order = names == [name for name in SPEAKERS if name in names]
    return sum(1 << SPEAKERS.index(name) for name in names) if is_in_order else 0


def default_track_number(path: str) -> int:
    """Of the audio track that a player starts with, counted from 1."""
    with open_container(path) as container:
        tracks = enumerate(container.streams.audio, 1)
        return next((number for number, track in tracks if Disposition.default in track.disposition), 1)


def has_complaint_from(demuxer: str, logs: list[tuple[int, str, str]]) -> bool:
    """Among captured logs, which may also hold those of a picture's decoder."""
    return any(source.partition(",")[0] == demuxer for _, source, _ in logs)


def is_cover(stream: Stream) -> bool:
    return Disposition.attached_pic in stream.disposition


def title_of(stream: Stream) -> str:
    tags = {key.lower(): text for key, text in stream.metadata.items()}
    handler = tags.get("handler_name", "")  # where MP4 recorders put it, if they name the track at all
    is_stock = any(word in handler.lower() for word in ("handle", "core media", "iso media"))
    return tags.get("title") or tags.get("name") or ("" if is_stock else handler)
