"""Turns one track's packets into float samples, going on past those that are damaged."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import av
import numpy as np
from av.audio.plane import AudioPlane

from echocfb.files.formats.media.timeline import Piece

# FFmpeg's sample format: (type, the value of silence, full scale)
SAMPLE_FORMATS = {
    "u8": (np.uint8, 128, 2**7),
    "s16": (np.int16, 0, 2**15),
    "s32": (np.int32, 0, 2**31),
    "s64": (np.int64, 0, 2**63),
    "flt": (np.float32, 0, 1),
    "dbl": (np.float64, 0, 1),
}
OPUS_STEP_FRAMES = 120  # every packet holds a multiple of this


class Decoder:
    def __init__(self, stream: av.AudioStream, demuxer: str) -> None:
        self.bad_packets = 0
        self.bad_packets_within = 0  # between good ones
        self.end_s = self.decoded_s = 0.0
        self._codec = stream.codec_context
        if demuxer == "flac":
            self._codec.options = {"err_detect": "crccheck+explode"}  # or a damaged frame is played as noise
        self._tick_s = float(stream.time_base or 0)
        self._checks_pre_skip = demuxer == "matroska" and self._codec.name == "opus"

    def decode(self, packets: Iterable[av.Packet]) -> Iterator[Piece]:
        bad_before: int | None = None
        frames_to_drop = 0
        for number, packet in enumerate(chain(packets, [None])):
            if packet is not None:
                self.bad_packets += packet.is_corrupt
            try:
                frames = self._codec.decode(packet)
            except av.FFmpegError:
                self.bad_packets += 1
                continue
            if number == 0 and self._checks_pre_skip and packet is not None and frames:
                frames_to_drop = self._missed_pre_skip(packet, frames[0])
            for frame in frames:
                bad_before = self.bad_packets if bad_before is None else bad_before
                self.bad_packets_within = self.bad_packets - bad_before
                dropped = min(frames_to_drop, frame.samples)
                frames_to_drop -= dropped
                if frame.samples > dropped:
                    rate = frame.sample_rate
                    time_s = None if frame.pts is None else frame.pts * self._tick_s + dropped / rate
                    self.end_s = (time_s or self.end_s) + frame.samples / rate
                    self.decoded_s += frame.samples / rate
                    yield Piece(time_s, rate, _samples(frame)[dropped:])

    def _missed_pre_skip(self, packet: av.Packet, frame: av.AudioFrame) -> int:
        """FFmpeg counts an Opus track's padding at the rate that Matroska states, but decodes at 48 kHz."""
        pre_skip = int.from_bytes((self._codec.extradata or b"")[10:12], "little")
        steps = round((packet.duration or 0) * self._tick_s * frame.sample_rate / OPUS_STEP_FRAMES)
        skipped = steps * OPUS_STEP_FRAMES - frame.samples
        return max(0, pre_skip - skipped) if skipped > 0 else 0


def _samples(frame: av.AudioFrame) -> np.ndarray:
    sample_type, zero, full_scale = SAMPLE_FORMATS[frame.format.name.removesuffix("p")]
    channels = frame.layout.nb_channels
    if frame.format.is_planar and channels > 1:
        samples = np.empty((frame.samples, channels), np.float32)
        for channel in range(channels):
            samples[:, channel] = _plane(frame, channel, sample_type, frame.samples)
    else:
        packed = _plane(frame, 0, sample_type, frame.samples * channels)
        samples = packed.astype(np.float32).reshape(-1, channels)
    return samples if full_scale == 1 else (samples - zero) * np.float32(1 / full_scale)


def _plane(frame: av.AudioFrame, index: int, sample_type: type, count: int) -> np.ndarray:
    # Not `frame.planes`, which in older PyAV runs past the end of FFmpeg's list from eight channels on.
    plane: Any = AudioPlane(frame, index)  # type: ignore[call-arg]
    return np.frombuffer(plane, sample_type, count)
