"""Copies a recording's streams into another container, as they are coded."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from echocfb.errors import EchoCfbError
from echocfb.files.formats.media.container import demuxer_of, is_cover, title_of

MAX_STEP_BACK_S = 1
TAGGED_CODECS = ("hevc", "prores")  # Apple's players go by a tag that the muxer would choose anew
# Tags about how a track was coded, which would be false of its replacement.
CODING_TAGS = ("bps", "duration", "encoder", "number_of_", "_statistics_")


def add_copy(output: OutputContainer, stream: Stream) -> Stream | None:
    """None if `output` cannot hold it."""
    muxer = output.format.name
    if stream.type == "attachment" and muxer == "matroska":
        return output.add_stream_from_template(stream)
    if stream.type not in ("video", "audio", "subtitle") or stream.codec_context is None:
        return None
    if is_cover(stream) and muxer != "mp4":
        return None
    try:
        copy = output.add_stream_from_template(stream, opaque=True)
    except ValueError:
        return None
    if stream.codec_context.name in TAGGED_CODECS and muxer != "matroska" and _is_mp4(stream):
        copy.codec_context.codec_tag = stream.codec_context.codec_tag
    if isinstance(stream, av.VideoStream) and isinstance(copy, av.VideoStream) and stream.sample_aspect_ratio:
        copy.codec_context.sample_aspect_ratio = stream.sample_aspect_ratio
    label_like(stream, copy, is_same_coding=True)
    return copy


def is_chapters(stream: Stream, container: InputContainer) -> bool:
    """MP4 keeps them in a stream, which the muxer makes again."""
    return stream.type == "data" and getattr(stream, "name", "") == "bin_data" and bool(container.chapters())


def label_like(original: Stream, stream: Stream, *, is_same_coding: bool) -> None:
    stream.disposition = original.disposition.value  # type: ignore[assignment]  # PyAV 16 takes no flags
    for key, text in original.metadata.items():
        if is_same_coding or not key.lower().startswith(CODING_TAGS):
            stream.metadata[key] = text
    if title := title_of(original):
        stream.metadata["title"] = title
        if stream.container.format.name in ("mp4", "mov"):
            stream.metadata["handler_name"] = title  # the only name that older programs show


def copied_packets(
    container: InputContainer, copies: dict[int, Stream], zero_s: Fraction, name: str
) -> Iterator[av.Packet]:
    """Packets for the output streams in `copies`, which are keyed by the index of their originals."""
    last_stamps: dict[int, int] = {}
    for packet in _until_damage(container):
        index = packet.stream_index
        if not packet.size or index not in copies:
            continue
        stream = copies[index]
        tick_s = stream.time_base or packet.time_base
        packet.pts, packet.dts = (
            None if stamp is None else round((stamp * packet.time_base - zero_s) / tick_s)
            for stamp in (packet.pts, packet.dts)
        )
        packet.duration = round((packet.duration or 0) * packet.time_base / tick_s)
        packet.time_base, packet.stream = tick_s, stream
        if packet.dts is not None:
            # Muxers refuse a stamp that repeats, as recorders' stamps sometimes do.
            earliest = last_stamps[index] + 1 if index in last_stamps else packet.dts
            if (earliest - packet.dts) * tick_s > MAX_STEP_BACK_S and stream.type != "subtitle":
                raise EchoCfbError(
                    f"the timestamps of {name} start again at {float(earliest * tick_s):.0f} s, "
                    "so its tracks cannot be copied; write an audio file"
                )
            packet.dts = last_stamps[index] = max(packet.dts, earliest)
            packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
        yield packet


def _until_damage(container: InputContainer) -> Iterator[av.Packet]:
    """Reading the microphone's track met the same damage, and has warned of it."""
    with suppress(av.InvalidDataError):
        yield from container.demux()


def _is_mp4(stream: Stream) -> bool:
    return isinstance(stream.container, InputContainer) and demuxer_of(stream.container) == "mov"
