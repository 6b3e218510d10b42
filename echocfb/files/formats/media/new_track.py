"""A track of a video that is encoded now, and waits in a temporary file for the other streams."""

import struct
from collections.abc import Iterator
from typing import IO

import av
import numpy as np

from echocfb.files.formats.media.encoding import Encoder

PACKET_HEADER = struct.Struct("<qqI")  # stamp, duration, bytes


class NewTrack:
    """The first `lead_frames` that are written come before the track starts, and are left out."""

    def __init__(self, encoder: Encoder, spool: IO[bytes], lead_frames: int) -> None:
        self.stream = encoder.stream
        self._encoder, self._spool, self._lead_frames = encoder, spool, lead_frames

    def write(self, samples: np.ndarray) -> None:
        for packet in self._encoder.encode(samples[self._lead_frames :]):
            self._spool.write(
                PACKET_HEADER.pack(packet.pts, packet.duration or 0, packet.size) + bytes(packet)
            )
        self._lead_frames = max(0, self._lead_frames - len(samples))

    def packets(self) -> Iterator[av.Packet]:
        self._spool.seek(0)
        while header := self._spool.read(PACKET_HEADER.size):
            stamp, duration, size = PACKET_HEADER.unpack(header)
            packet = av.Packet(self._spool.read(size))
            packet.stream, packet.time_base, packet.is_keyframe = self.stream, self._encoder.time_base, True
            packet.pts, packet.dts, packet.duration = stamp, stamp, duration
            yield packet
        # The last packets are not spooled: they carry the padding to cut, and FLAC's final header.
        yield from self._encoder.finish()
