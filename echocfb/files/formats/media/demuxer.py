"""Hands out the packets of several tracks from one pass over a file.

One pass, because FFmpeg holds an index of the whole of an MP4 file for each: 20 MB for an hour.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import av
import av.logging
from av.container import InputContainer

from echocfb.files.formats.media.container import demuxer_of, has_complaint_from, packets_of

MAX_WAITING_BYTES = 8 << 20  # a track that falls further behind gets a pass of its own
PACKET_OVERHEAD_BYTES = 500


class _Queue:
    def __init__(self) -> None:
        self.packets: deque[av.Packet] = deque()
        self.bytes = 0
        self.has_overflowed = False


class Demuxer:
    """Closes the container at its end. The attributes describe what has been read so far."""

    def __init__(
        self, container: InputContainer, indices: Iterable[int], reopen: Callable[[], InputContainer]
    ) -> None:
        self.is_damaged = False
        self.end_s = 0.0  # of any stream
        self.end_byte = 0
        self._reopen = reopen
        self._queues = {index: _Queue() for index in indices}
        self._pass = self._read(container)

    def packets(self, index: int) -> Iterator[av.Packet]:
        """Those of the stream at `index`, which is one of `indices`."""
        queue = self._queues[index]
        count = 0
        while queue.packets or (not queue.has_overflowed and self._advance()):
            if queue.packets:
                packet = queue.packets.popleft()
                queue.bytes -= packet.size + PACKET_OVERHEAD_BYTES
                count += 1
                yield packet
        if queue.has_overflowed:
            own_pass = (packet for packet in self._read(self._reopen()) if packet.stream_index == index)
            yield from islice(own_pass, count, None)

    def _advance(self) -> bool:
        if (packet := next(self._pass, None)) is None:
            return False
        queue = self._queues.get(packet.stream_index)
        if queue and not queue.has_overflowed:
            queue.packets.append(packet)
            queue.bytes += packet.size + PACKET_OVERHEAD_BYTES
            queue.has_overflowed = queue.bytes > MAX_WAITING_BYTES
        return True

    def _read(self, container: InputContainer) -> Iterator[av.Packet]:
        with container:
            name = demuxer_of(container)
            ticks_s = [float(stream.time_base or 0) for stream in container.streams]
            packets = packets_of(container)
            while True:
                try:
                    with av.logging.Capture() as complaints:
                        packet = next(packets, None)
                except av.FFmpegError:
                    self.is_damaged = True
                    return
                if complaints:
                    self.is_damaged |= has_complaint_from(name, complaints)
                if packet is None:
                    return
                if packet.size:
                    end_ticks = (packet.pts or packet.dts or 0) + (packet.duration or 0)
                    self.end_s = max(self.end_s, end_ticks * ticks_s[packet.stream_index])
                    self.end_byte = max(self.end_byte, (packet.pos or 0) + packet.size)
                    yield packet
