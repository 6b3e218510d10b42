"""One file, or one of the files that were joined into it, open for decoding."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import av
import av.logging

from echocfb.files.formats.joins import holds_another_file, is_cut_short_mp3, is_cut_short_ogg
from echocfb.files.formats.media.container import BARE_STREAMS, has_complaint_from, open_container
from echocfb.files.formats.media.decoding import Decoder
from echocfb.files.formats.media.demuxer import Demuxer
from echocfb.files.formats.media.timeline import Piece

STATE_THEIR_LENGTH = ("asf", "avi", "flac", "flv", "matroska", "mov")  # of others, FFmpeg may guess it
LENGTH_TOLERANCE_S = 0.3
PICTURE_TOLERANCE_S = 3.0  # a screen recorder's last picture may stand for a while
ABSENCE_S = 1.0
BEFORE_ABSENCE_BYTES = 8 << 20  # long enough to meet every track of a broadcast


class Part:
    """`numbers` are the audio tracks that will be read, counted from 1."""

    def __init__(self, path: str, byte_range: range | None, demuxer: str, numbers: Sequence[int]) -> None:
        reopen = partial(open_container, path, byte_range, demuxer)
        with av.logging.Capture() as complaints:  # opening reads ahead, through the whole of a short file
            container = reopen()
        self._path, self._is_whole_file = path, byte_range is None
        self._is_mp3, self._is_flac = demuxer == "mp3", demuxer == "flac"
        self._is_transport_stream = demuxer == "mpegts"
        self._absences: dict[int, list[range]] = {}  # by track: the bytes that went by without it
        self._opened_damaged = has_complaint_from(demuxer, complaints) and demuxer not in BARE_STREAMS
        tracks = dict(enumerate(container.streams.audio, 1))
        tracks = {number: tracks[number] for number in numbers if number in tracks}
        self._indices = {number: stream.index for number, stream in tracks.items()}
        self._decoders = {
            number: Decoder(stream, demuxer) for number, stream in tracks.items() if stream.codec_context
        }
        states_length = demuxer in STATE_THEIR_LENGTH
        if self._is_mp3 and byte_range:
            states_length = is_cut_short_mp3(path, byte_range)
        if demuxer == "ogg" and byte_range:
            self._opened_damaged |= is_cut_short_ogg(path, byte_range)
        self._stated_s = (container.duration or 0) / av.time_base if states_length else 0.0
        self._tolerance_s = PICTURE_TOLERANCE_S if container.streams.video else LENGTH_TOLERANCE_S
        self._demuxer = Demuxer(container, self._indices.values(), reopen)
        self._container = container

    def close(self) -> None:
        self._container.close()

    def pieces(self, number: int) -> Iterator[Piece]:
        if number in self._decoders:
            packets = self._demuxer.packets(self._indices[number])
            if self._is_transport_stream:
                packets = self._noting_absences(packets, self._absences.setdefault(number, []))
            yield from self._decoders[number].decode(packets)

    def _noting_absences(self, packets: Iterable[av.Packet], absences: list[range]) -> Iterator[av.Packet]:
        last_byte, last_s = 0, None
        for packet in packets:
            if packet.pts is not None and packet.pos is not None:
                time_s = packet.pts * packet.time_base
                if last_s is not None and abs(time_s - last_s) > ABSENCE_S:
                    absences.append(range(last_byte, packet.pos))
                last_byte, last_s = packet.pos, time_s
            yield packet
        absences.append(range(last_byte, os.path.getsize(self._path)))

    def has_moved(self, number: int) -> bool:
        """Whether a track that has ended went on, for a while or for good, where it was not read."""
        return any(
            self._audio_pids(absence)
            - self._audio_pids(range(max(0, absence.start - BEFORE_ABSENCE_BYTES), absence.start))
            for absence in self._absences.get(number, ())
            if absence.start
        )

    def _audio_pids(self, byte_range: range) -> set[int]:
        with suppress(av.FFmpegError), open_container(self._path, byte_range, "mpegts") as stretch:
            return {track.id for track in stretch.streams.audio if track.start_time is not None}
        return set()

    def bad_packets(self, number: int) -> int:
        return self._decoders[number].bad_packets

    @property
    def missing_s(self) -> float:
        """How much less there was than the header states. Like what follows, for when a track has ended."""
        ends_s = [decoder.end_s for decoder in self._decoders.values()]  # a packet may not state its length
        missing_s = self._stated_s - max([self._demuxer.end_s, *ends_s])
        return missing_s if missing_s > (0.01 if self._demuxer.is_damaged else self._tolerance_s) else 0.0

    def is_damaged(self, number: int) -> bool:
        decoder = self._decoders[number]
        # An MP3 stream may be entered anywhere, and be followed by anything.
        bad_packets = decoder.bad_packets_within if self._is_mp3 else decoder.bad_packets
        bad_packets += self._is_flac and self._stated_s - decoder.decoded_s > 0.001  # it is stated exactly
        return bool(bad_packets or self.missing_s or self._opened_damaged or self._demuxer.is_damaged)

    @property
    def unread_bytes(self) -> int:
        """What follows the last packet, if a second file is there."""
        end_byte = self._demuxer.end_byte
        is_joined = self._is_whole_file and end_byte and holds_another_file(self._path, end_byte)
        return os.path.getsize(self._path) - end_byte if is_joined else 0
