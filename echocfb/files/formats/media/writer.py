"""Writes MP4, Matroska and their kin: cleaned audio alone, or in its place among a recording's streams."""

import ctypes
import gc
import heapq
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from typing import IO

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from echocfb.errors import EchoCfbError
from echocfb.files.formats.media.container import demuxer_of, is_cover, open_container
from echocfb.files.formats.media.copying import (
    add_copy,
    copied_packets,
    is_made_again,
    label_as_mix,
    label_like,
)
from echocfb.files.formats.media.encoding import Encoder, choose_codec
from echocfb.files.formats.media.new_track import NewTrack
from echocfb.files.formats.media.tags import copy_labels, left_out, open_labelled
from echocfb.files.labels import Labels
from echocfb.files.source import Source, Write

PACKETS_A_TRIM = 4096


@contextmanager
def write_audio_alone(
    file: IO[bytes],
    name: str,
    muxer: str,
    sample_rate: int,
    channels: int,
    subtype: str,
    labels: Labels,
    warnings: list[str],
) -> Iterator[Write]:
    codec = choose_codec(muxer, channels, "", subtype)
    with _creating(file, name, muxer) as output, open_labelled(labels) as original:
        with _refusing(name, f"{channels}-channel audio at {sample_rate} Hz; use .wav"):
            encoder = Encoder(output, codec, sample_rate, channels, channel_mask=labels.channel_mask)
            covers = copy_labels(original, output, name, warnings) if original else []
            output.start_encoding()
        output.mux(covers)
        yield lambda samples: output.mux(list(encoder.encode(samples)))
        output.mux(list(encoder.finish()))


def write_labelled(
    audio_path: str,
    original: InputContainer | None,
    tags: dict[str, str],
    file: IO[bytes],
    name: str,
    muxer: str,
    warnings: list[str],
) -> None:
    """Copy the audio at `audio_path` as it is coded, with the labels of `original` and more `tags`."""
    with _creating(file, name, muxer) as output, open_container(audio_path, demuxer=muxer) as audio:
        copy = output.add_stream_from_template(audio.streams.audio[0], opaque=True)
        output.metadata.update(tags)
        output.mux(copy_labels(original, output, name, warnings) if original else [])
        for packet in audio.demux():
            if packet.size:
                packet.stream = copy
                output.mux(packet)


@contextmanager
def write_in_place_of(
    mic: Source, file: IO[bytes], name: str, muxer: str, mix_channels: int = 0
) -> Iterator[list[Write]]:
    """The first function writes the track that replaces `mic`'s. What cannot be kept goes into its warnings.

    With `mix_channels`, a second writes a track that comes before the others, and is the default one.

    New tracks wait in temporary files, and the streams are put together at the end. An MP4 file's
    indexes then take the memory that cancelling has given back, and do not add to it.
    """
    origin = mic.origin
    assert origin is not None
    with _creating(file, name, muxer) as output, ExitStack() as spools:

        def add_track(channels: int, lead_frames: int, channel_mask: int) -> NewTrack:
            codec = choose_codec(muxer, channels, mic.codec, origin.track.subtype)
            start_s = origin.start_s - float(zero_s) - (origin.lead_frames - lead_frames) / mic.sample_rate
            with _refusing(name, f"{channels}-channel audio at {mic.sample_rate} Hz; use .mkv"):
                encoder = Encoder(
                    output, codec, mic.sample_rate, channels, start_s, origin.creep, channel_mask
                )
                encoder.stream.codec_context.open()
            spool = spools.enter_context(tempfile.TemporaryFile(dir=os.path.dirname(file.name)))
            return NewTrack(encoder, spool, lead_frames)

        tracks: list[NewTrack] = []
        copies: dict[int, Stream] = {}  # by the index of their originals
        with open_container(origin.path) as original:
            # A broadcast's clock starts anywhere.
            keeps_clock = demuxer_of(original) in ("matroska", "mov")
            zero_s = Fraction(0 if keeps_clock else original.start_time or 0, av.time_base)
            for stream in original.streams:
                if mix_channels and stream.index == original.streams.audio[0].index:
                    tracks.append(add_track(mix_channels, 0, 0))
                if stream.index == original.streams.audio[origin.track.number - 1].index:
                    tracks.insert(0, add_track(mic.channels, origin.lead_frames, mic.labels.channel_mask))
                    label_like(stream, tracks[0].stream, is_same_coding=False)
                elif copy := _copy_or_account_for(stream, original, output, name, mic.warnings):
                    copies[stream.index] = copy
            if mix_channels:
                label_as_mix(tracks[1].stream, tracks[0].stream, output)
            covers = copy_labels(original, output, name, mic.warnings)
        with _refusing(name, "the recording's streams as they are coded; use .mkv"):
            output.start_encoding()
        output.mux(covers)

        yield [track.write for track in tracks]
        gc.collect()
        _give_memory_back()
        with open_container(origin.path) as original:
            copied = copied_packets(original, copies, zero_s, mic.name, mic.warnings)
            packets = heapq.merge(copied, *(track.packets() for track in tracks), key=_time_s)
            for count, packet in enumerate(packets):
                if count % PACKETS_A_TRIM == 0:
                    _give_memory_back()
                output.mux(packet)


def _copy_or_account_for(
    stream: Stream, original: InputContainer, output: OutputContainer, name: str, warnings: list[str]
) -> Stream | None:
    if is_cover(stream) or is_made_again(stream, original):
        return None
    if copy := add_copy(output, stream):
        return copy
    if stream.type in ("video", "audio"):
        coding = stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"
        advice = "an audio file" if output.format.name == "matroska" else ".mkv"
        raise EchoCfbError(
            f"cannot write {name}: that format cannot hold the recording's {coding} {stream.type}, "
            f"which is copied and not encoded again; use {advice}"
        )
    warnings.append(left_out(f"{stream.type} stream", name))
    return None


@contextmanager
def _creating(file: IO[bytes], name: str, muxer: str) -> Iterator[OutputContainer]:
    # By name, because Ctrl-C raised inside a Python file object's callback would be swallowed.
    output = av.open(f"file:{file.name}", "w", format=muxer)
    if name.lower().endswith(".m4a"):  # not FFmpeg's own muxer for it, to which PyAV adds no cover
        output.container_options["brand"] = "M4A "
    try:
        yield output
        output.close()
    except av.FFmpegError as error:
        raise EchoCfbError(f"cannot write {name}: {error.strerror}") from error
    finally:
        with suppress(av.FFmpegError):
            output.close()


@contextmanager
def _refusing(name: str, what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, av.FFmpegError) as error:
        if isinstance(error, OSError):
            raise
        raise EchoCfbError(f"cannot write {name}: that format cannot hold {what}") from error


def _give_memory_back() -> None:
    """glibc keeps what is freed, and a growing index leaves more than its own size behind as it moves."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _time_s(packet: av.Packet) -> float:
    return (packet.dts or packet.pts or 0) * float(packet.time_base)
