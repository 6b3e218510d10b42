"""Reads the audio tracks of FLAC, MP3, MP4, Matroska and whatever else FFmpeg reads best."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from itertools import chain, groupby, islice

import av
import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.formats.joins import find_parts, is_cut_short_ogg, read_at
from echocfb.files.formats.media.container import (
    BARE_STREAMS,
    channel_mask_of,
    demuxer_of,
    is_cover,
    open_container,
    title_of,
)
from echocfb.files.formats.media.part import Part
from echocfb.files.formats.media.timeline import MAX_GAP_S, Piece, Timeline
from echocfb.files.labels import Labels
from echocfb.files.resampling import resampled
from echocfb.files.source import (
    BLOCK_FRAMES,
    LOSSLESS,
    Blocks,
    NotAudioError,
    Origin,
    Recording,
    Source,
    Track,
    silence,
)

SUBTYPES = {"u8": "PCM_U8", "s32": "PCM_24", "flt": "FLOAT", "dbl": "DOUBLE"}
TRIAL_PIECES = 12
MAX_FILLER_BYTES = 4096  # between the parts of a file: tags, and the stump of a frame
MAX_OGG_SKIP_S = 0.05
UNFINISHED_MP4 = "an MP4 file has no index if it was cut short, or if its recorder did not finish"


def is_one_unbroken_ogg(path: str) -> bool:
    """libsndfile reads the first stream of the first file, and takes no notice of its timestamps."""
    first, *others = find_parts(path, "ogg")
    if others or is_cut_short_ogg(path, first):
        return False
    try:
        with open_container(path) as container:
            if sum(not is_cover(stream) for stream in container.streams) > 1:
                return False
            skipped_s, end = 0.0, None
            for packet in container.demux(audio=0):
                if packet.pts is not None:
                    skipped_s += 0 if end is None else (packet.pts - end) * packet.time_base
                    end = packet.pts + (packet.duration or 0)
            return skipped_s < MAX_OGG_SKIP_S
    except (av.FFmpegError, IndexError):
        return True


@contextmanager
def open_media(path: str, name: str, like: Source | None = None) -> Iterator[Recording]:
    """`like` has the rate and format that were recorded. FFmpeg gives Opus at 48 kHz and 8-bit FLAC as 16."""
    with ExitStack() as stack:
        file = _MediaFile(path, name, like, stack)
        yield Recording(name, file.tracks, file.open_tracks)


class _MediaFile:
    def __init__(self, path: str, name: str, like: Source | None, stack: ExitStack) -> None:
        self._path, self._name, self._like, self._stack = path, name, like, stack
        try:
            with open_container(path) as container:
                self._demuxer = demuxer_of(container)
                self._duration_s = (container.duration or 0) / av.time_base
                self.tracks = tuple(
                    _describe(*numbered) for numbered in enumerate(container.streams.audio, 1)
                )
        except av.FFmpegError as error:
            has_mp4_header = read_at(path, 4, 4) == b"ftyp"
            raise NotAudioError(name, UNFINISHED_MP4 if has_mp4_header else "") from error
        if not self.tracks:
            raise EchoCfbError(f"{name} holds no audio")
        self._byte_ranges: Sequence[range | None] = find_parts(path, self._demuxer) or [None]

    def open_tracks(self, numbers: Sequence[int]) -> list[Source]:
        shared = None
        if len(numbers) > 1 and len(self._byte_ranges) == 1:
            shared = Part(self._path, self._byte_ranges[0], self._demuxer, numbers)
            self._stack.callback(shared.close)
        readings = [self._start(self.tracks[number - 1], shared) for number in numbers]
        zero_s = min(reading.start_s for reading in readings)
        return [self._source(reading, zero_s) for reading in readings]

    def _start(self, track: Track, shared: Part | None) -> "_Reading":
        name = self._name if len(self.tracks) == 1 else f"{self._name} (track {track.number})"
        if not track.codec:
            raise EchoCfbError(f"{name} is in a coding for which there is no decoder")
        reading = _Reading(name, track)
        pieces = self._stack.enter_context(closing(self._pieces(reading, shared)))
        if (first := next(pieces, None)) is None:
            raise (
                NotAudioError(name)
                if self._demuxer in BARE_STREAMS
                else EchoCfbError(f"{name} holds no audio")
            )
        reading.first, reading.pieces = first, chain([first], pieces)
        return reading

    def _pieces(self, reading: "_Reading", shared: Part | None) -> Generator[Piece, None, None]:
        number = reading.track.number
        for byte_range in self._byte_ranges:
            try:
                part = shared or Part(self._path, byte_range, self._demuxer, [number])
            except av.FFmpegError:
                reading.unread_bytes += self._audio_bytes(byte_range)
                continue
            with nullcontext() if shared else closing(part):
                pieces = part.pieces(number)
                trial = list(islice(pieces, TRIAL_PIECES))
                if not trial or (self._demuxer in BARE_STREAMS and part.bad_packets(number) > len(trial) / 3):
                    reading.unread_bytes += self._audio_bytes(byte_range)
                    continue
                yield from reading.timeline.lay_out(chain(trial, pieces))
                reading.is_damaged |= part.is_damaged(number)
                reading.has_moved |= part.has_moved(number)
                reading.missing_s += part.missing_s
                reading.unread_bytes += part.unread_bytes

    def _audio_bytes(self, byte_range: range | None) -> int:
        """How much is lost with a part that gives no audio."""
        if byte_range is None or len(byte_range) <= MAX_FILLER_BYTES:
            return 0
        return len(byte_range) if any(read_at(self._path, byte_range.start, MAX_FILLER_BYTES)) else 0

    def _source(self, reading: "_Reading", zero_s: float) -> Source:
        track = reading.track
        rate, channels = (self._like or reading.first).sample_rate, reading.first.samples.shape[1]
        lead_s = reading.start_s - zero_s
        lead_frames = round(lead_s * rate) if lead_s < MAX_GAP_S else 0

        def blocks() -> Blocks:
            yield from silence(lead_frames, channels)
            frames_read = 0
            for piece_rate, pieces in groupby(reading.pieces, lambda piece: piece.sample_rate):
                for block in resampled(_gathered(pieces, channels), piece_rate, rate):
                    frames_read += len(block)
                    yield block
            reading.warn(source, frames_read)

        origin = Origin(self._path, track, reading.start_s, lead_frames, reading.timeline.creep)
        # Programs that take the WAV output of these formats count on its 16 bits.
        subtype = "PCM_16" if self._demuxer in ("matroska", "mov") else (self._like or track).subtype
        frames = round(self._duration_s * rate) or None
        source = Source(
            reading.name, rate, channels, subtype, frames, blocks, codec=track.codec, origin=origin
        )
        source.labels = Labels(
            self._path, channel_mask=track.channel_mask if channels == track.channels else 0
        )
        return source


class _Reading:
    """One track, part of the way through."""

    first: Piece
    pieces: Iterator[Piece]

    def __init__(self, name: str, track: Track) -> None:
        self.name, self.track = name, track
        self.timeline = Timeline()
        self.is_damaged = self.has_moved = False
        self.missing_s = 0.0
        self.unread_bytes = 0

    @property
    def start_s(self) -> float:
        return self.first.time_s or 0.0

    def warn(self, source: Source, frames_read: int) -> None:
        if self.is_damaged:
            source.warn_truncated(frames_read, self.missing_s, self.timeline.filled_s)
        if self.has_moved:
            read_s = frames_read / source.sample_rate - self.timeline.filled_s
            source.warnings.append(
                f"the audio of {self.name} moves to another PID, where it could not be followed: "
                f"only {read_s:.2f} s could be read"
            )
        if self.unread_bytes:
            source.warnings.append(
                f"{self.name} looks like files joined together, and {self.unread_bytes:,} bytes of it "
                f"could not be read; {frames_read / source.sample_rate:.2f} s could"
            )
        if self.timeline.closed_s:
            source.warnings.append(
                f"the timestamps of {self.name} leap by {self.timeline.closed_s:.0f} s; that gap was closed"
            )


def _describe(number: int, stream: av.AudioStream) -> Track:
    codec = stream.codec_context
    if codec is None:
        return Track(number, title_of(stream), 0)
    is_exact = codec.codec.lossless and not codec.codec.lossy and codec.format is not None
    subtype = SUBTYPES.get(codec.format.name.removesuffix("p"), "PCM_16") if is_exact else "PCM_16"
    coding = LOSSLESS if is_exact else codec.name
    return Track(number, title_of(stream), codec.channels, coding, subtype, channel_mask_of(stream))


def _gathered(pieces: Iterable[Piece], channels: int) -> Blocks:
    """Blocks of a useful size. A broadcast or a joined file may change its channels on the way."""
    held: list[np.ndarray] = []
    frames = 0
    for _, _, samples in pieces:
        if samples.shape[1] != channels:
            samples = np.repeat(samples.mean(axis=1, keepdims=True), channels, axis=1)
        held.append(samples)
        frames += len(samples)
        if frames >= BLOCK_FRAMES:
            yield np.concatenate(held)
            held, frames = [], 0
    if held:
        yield np.concatenate(held)
