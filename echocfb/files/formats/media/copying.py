"""Copies a recording's streams into another container, as they are coded."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from echocfb.errors import EchoCfbError
from echocfb.files.formats.media.container import demuxer_of, packets_of, title_of
from echocfb.files.formats.media.tags import CODING_TAGS, MP4_MUXERS

MAX_STEP_BACK_S = 1
MIX_TITLE = "Mix without echo"
TAGGED_CODECS = ("hevc", "prores")  # Apple's players go by a tag that the muxer would choose anew
MAX_PADDING_S = 0.2  # what an encoder adds to audio is marked as trimmed too


def add_copy(output: OutputContainer, stream: Stream) -> Stream | None:
    """None if `output` cannot hold it."""
    muxer = output.format.name
    if stream.type == "attachment" and muxer == "matroska":
        return output.add_stream_from_template(stream)
    if stream.type not in ("video", "audio", "subtitle") or stream.codec_context is None:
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


def is_made_again(stream: Stream, container: InputContainer) -> bool:
    """MP4 keeps chapters and a time code in streams. The muxer makes them, or a tag, from what is copied."""
    if stream.type != "data":
        return False
    if time_code := stream.metadata.get("timecode"):
        return any(video.metadata.get("timecode") == time_code for video in container.streams.video)
    return getattr(stream, "name", "") == "bin_data" and bool(container.chapters())


def label_like(original: Stream, stream: Stream, *, is_same_coding: bool) -> None:
    stream.disposition = original.disposition.value  # type: ignore[assignment]  # PyAV 16 takes no flags
    for key, text in original.metadata.items():
        if is_same_coding or not key.lower().startswith(CODING_TAGS):
            stream.metadata[key] = text
    if title := title_of(original):
        _set_title(stream, title)


def label_as_mix(mix: Stream, mic: Stream, output: OutputContainer) -> None:
    """It becomes the only default among the audio tracks."""
    for track in output.streams.audio:
        others = track.disposition.value & ~Disposition.default.value
        track.disposition = Disposition.default.value if track.index == mix.index else others  # type: ignore[assignment]
    _set_title(mix, MIX_TITLE)
    if language := mic.metadata.get("language"):  # a player may choose by that first
        mix.metadata["language"] = language


def _set_title(stream: Stream, title: str) -> None:
    stream.metadata["title"] = title
    if stream.container.format.name in MP4_MUXERS:
        stream.metadata["handler_name"] = title  # the only name that older programs show


def copied_packets(
    container: InputContainer, copies: dict[int, Stream], zero_s: Fraction, name: str, warnings: list[str]
) -> Iterator[av.Packet]:
    """Packets for the output streams in `copies`, which are keyed by the index of their originals."""
    last_stamps: dict[int, int] = {}
    untrimmed_s: dict[int, float] = defaultdict(float)
    for packet in _until_damage(container):
        index = packet.stream_index
        if not packet.size or index not in copies:
            continue
        stream = copies[index]
        if packet.is_discard and stream.container.format.name not in MP4_MUXERS:
            untrimmed_s[index] += float((packet.duration or 0) * packet.time_base)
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
    shown_s = [
        seconds
        for index, seconds in untrimmed_s.items()
        if copies[index].type == "video" or seconds > MAX_PADDING_S
    ]
    if shown_s:
        warnings.append(
            f"{name} was trimmed without being encoded again, and the {max(shown_s):.1f} s that it hides "
            "are back in the output; write .mp4 or .mov to keep them hidden"
        )


def _until_damage(container: InputContainer) -> Iterator[av.Packet]:
    """Reading the microphone's track met the same damage, and has warned of it."""
    with suppress(av.InvalidDataError):
        yield from packets_of(container)


def _is_mp4(stream: Stream) -> bool:
    return isinstance(stream.container, InputContainer) and demuxer_of(stream.container) == "mov"
