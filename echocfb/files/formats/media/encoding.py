"""Encodes a cleaned track for MP4, Matroska and their kin."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import av
import numpy as np
import soxr
from av.container import OutputContainer

from echocfb.files.formats.sample_formats import quantize
from echocfb.files.source import LOSSLESS

BITS_A_SAMPLE = 3  # for AAC and Opus, up to the ceiling
MAX_CHANNEL_BIT_RATE = 96_000
MAX_CODED_CHANNELS = 8
LOSSY_RATE = 48_000  # for a rate that the codec lacks
# None has a subwoofer's channel, of which a lossy codec keeps only the bass.
LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "6.0", "7.0", "octagonal")
SEPARATE_CHANNELS = "255"  # Opus's mapping family; the usual one has a subwoofer from six channels on


def choose_codec(muxer: str, channels: int, source_codec: str, subtype: str) -> tuple[str, str]:
    """The encoder and the sample format to give it. Lossless wherever players and editors expect that."""
    is_deep = subtype in ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
    if muxer == "matroska" and channels <= MAX_CODED_CHANNELS:
        return "flac", "s32" if is_deep else "s16"
    if muxer == "matroska" or (muxer == "mov" and (source_codec == LOSSLESS or channels > 2)):
        return ("pcm_s24le", "s32") if is_deep else ("pcm_s16le", "s16")
    return ("libopus", "flt") if muxer in ("webm", "opus") else ("aac", "fltp")


class Encoder:
    """Adds a stream to `container`, whose first sample is stamped `start_s`. `creep` is a `Timeline`'s."""

    def __init__(
        self,
        container: OutputContainer,
        codec: tuple[str, str],
        sample_rate: int,
        channels: int,
        start_s: float = 0.0,
        creep: Sequence[tuple[float, float]] = (),
        channel_mask: int = 0,
    ) -> None:
        name, self._format = codec
        rates = [LOSSY_RATE] if name == "libopus" else av.Codec(name, "w").audio_rates
        self._rate = sample_rate if not rates or sample_rate in rates else LOSSY_RATE
        self._resampler = None
        if self._rate != sample_rate:
            self._resampler = soxr.ResampleStream(sample_rate, self._rate, channels)
        self._channels = channels
        self._layout = LAYOUTS[channels - 1] if channels <= len(LAYOUTS) else f"{channels} channels"
        if channels > 2 and not self._format.startswith("flt") and channel_mask.bit_count() == channels:
            self._layout = hex(channel_mask)
        self.time_base = Fraction(1, self._rate)
        stream = container.add_stream(name, self._rate, layout=self._layout, format=self._format)
        assert isinstance(stream, av.AudioStream)
        self.stream = stream
        stream.time_base = stream.codec_context.time_base = self.time_base
        if self._format.startswith("flt"):
            stream.bit_rate = channels * min(BITS_A_SAMPLE * self._rate, MAX_CHANNEL_BIT_RATE)
        if name == "aac":
            stream.codec_context.options = {"aac_coder": "fast"}  # as good as the default at this bit rate
        if name == "libopus" and channels > 2:
            stream.codec_context.options = {"mapping_family": SEPARATE_CHANNELS}
        self._start = round(start_s * self._rate)
        self._creep, self._creep_passed = creep, 0
        self._frames_given = 0
        self._last_stamp: int | None = None

    def encode(self, samples: np.ndarray) -> Iterator[av.Packet]:
        samples = np.ascontiguousarray(quantize(samples, "FLOAT"), np.float32)
        yield from self._encode(self._resampler.resample_chunk(samples) if self._resampler else samples)

    def finish(self) -> Iterator[av.Packet]:
        if self._resampler:
            yield from self._encode(self._resampler.resample_chunk(np.zeros((0, self._channels), "f"), True))
        yield from map(self._stamped, self.stream.encode(None))

    def _encode(self, samples: np.ndarray) -> Iterator[av.Packet]:
        if not len(samples):
            return
        levels = quantize(samples, {"s16": "PCM_16", "s32": "PCM_24"}.get(self._format, "lossy"))
        # PCM makes a packet of each frame, and a packet should be short beside a picture's time.
        step = self._rate // 25 if self.stream.codec_context.name.startswith("pcm") else len(levels)
        for start in range(0, len(levels), step):
            piece = levels[start : start + step]
            planes = np.ascontiguousarray(piece.T) if self._format == "fltp" else piece.reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(planes, self._format, self._layout)
            frame.sample_rate, frame.time_base, frame.pts = self._rate, self.time_base, self._frames_given
            self._frames_given += len(piece)
            yield from map(self._stamped, self.stream.encode(frame))

    def _stamped(self, packet: av.Packet) -> av.Packet:
        position = self._frames_given if packet.pts is None else packet.pts
        creep = self._creep
        while self._creep_passed < len(creep) and creep[self._creep_passed][0] * self._rate <= position:
            self._creep_passed += 1
        lead_s = creep[self._creep_passed - 1][1] if self._creep_passed else 0.0
        stamp = self._start + position + round(lead_s * self._rate)
        if self._last_stamp is not None:
            stamp = max(stamp, self._last_stamp + 1)
        packet.pts = packet.dts = self._last_stamp = stamp
        return packet
