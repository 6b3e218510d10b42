"""Sums the two sides. They wait in temporary files, so that one gain can keep the whole from clipping."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from echocfb.files.aligned import Timing
from echocfb.files.mix.placing import Cut, place_reference
from echocfb.files.resampling import resampled
from echocfb.files.sanitising import sanitised
from echocfb.files.source import BLOCK_FRAMES, Blocks, Source, Write, with_second_reading
from echocfb.files.spool import Spool

CEILING = 10 ** (-1 / 20)  # leaves room for a codec's overshoot
USUAL_LOSS_DB = 7.1  # two sides at full scale
# Further from its echo, the reference is moved. In one file it also has a picture to stay with.
TOLERANCE_S, ONE_FILE_TOLERANCE_S = 0.1, 0.3
FADE_S = 0.005
PAUSE_S, PAUSE_WITHIN_S = 0.1, 3
SOUNDING_POWER = 1e-6  # -60 dBFS
LEFT_OUT_S, LOOKED_BEYOND_S = 1.0, 600  # a pipe may never end


def mix_channels(mic: Source, reference: Source) -> int:
    return 2 if mic.channels == 2 or reference.channels > 1 else 1


class Mixdown:
    """Cancel with this `reference` in place of the one given, and hand the result to `take`."""

    def __init__(self, mic: Source, reference: Source, *, is_one_file: bool) -> None:
        self._mic, self._is_one_file, self._rate = mic, is_one_file, mic.sample_rate
        self.channels = mix_channels(mic, reference)
        blocks, twin = with_second_reading(reference)
        self._played = Spool(map(_at_most_stereo, sanitised(reference, twin)), min(reference.channels, 2))
        blocks = blocks if reference.again else _keeping_up(blocks, self._played)
        self.reference = replace(reference, blocks=lambda: blocks)

    def take(self, cleaned: Blocks) -> None:
        self._cleaned = Spool(map(as_one_side, cleaned), 2 if self._mic.channels == 2 else 1)
        self.frames = self._cleaned.rows_from(0, sys.maxsize)

    def write(self, timing: Timing, write: Write) -> None:
        """Any warnings join the microphone's."""
        if (true_rate := timing.reference_rate) != self._rate:
            self._played = Spool(
                resampled(self._played.blocks(), true_rate, self._rate), self._played.columns
            )
        tolerance_s = ONE_FILE_TOLERANCE_S if self._is_one_file else TOLERANCE_S
        cuts = place_reference(timing.pieces, timing.segments, tolerance_s, self._pause_near)
        if self._is_one_file:  # the microphone's track may end before the recording does
            self.frames = max(self.frames, self._played.rows_from(0, sys.maxsize))
        spans = list(self._spans(cuts))
        write_unclipped(lambda: self._summed(spans), write, self._mic.warnings)
        if (left_out_s := self._left_out_s(spans)) > LEFT_OUT_S:
            self._mic.warnings.append(
                f"at least {left_out_s:.0f} s of sound in {self.reference.name} is not in the mix, "
                f"since {self._mic.name} was not recording then"
            )

    def _pause_near(self, time_s: float) -> float:
        step, count = round(PAUSE_S * self._rate), round(2 * PAUSE_WITHIN_S / PAUSE_S)
        start = round((time_s - PAUSE_WITHIN_S) * self._rate)
        powers = np.mean(self._played.read(start, count * step).reshape(count, -1) ** 2, axis=1)
        # Of two that are equally quiet, the nearer.
        quietest = np.lexsort((np.abs(np.arange(count) - count // 2), powers))[0]
        return float(start + (quietest + 0.5) * step) / self._rate

    def _spans(self, cuts: Sequence[Cut]) -> Iterator[tuple[int, int, int]]:
        """Each cut's first frame, end and offset, as far as it lies within the mix."""
        for cut in cuts:
            offset = round(cut.offset_s * self._rate)
            first = round(max(cut.start_s * self._rate, -offset))
            stop = round(min(cut.end_s * self._rate, self.frames - offset))
            if first < stop:
                yield first, stop, offset

    def _summed(self, spans: Sequence[tuple[int, int, int]]) -> Blocks:
        firsts, stops, offsets = np.array(spans, np.int64).reshape(-1, 3).T
        for start in range(0, self.frames, BLOCK_FRAMES):
            block = np.zeros((min(BLOCK_FRAMES, self.frames - start), self.channels), np.float32)
            block += self._cleaned.read(start, len(block))
            for index in np.flatnonzero((firsts + offsets < start + len(block)) & (stops + offsets > start)):
                first, stop, offset = spans[int(index)]
                places = np.arange(len(block)) + (start - offset)
                fade = np.clip(np.minimum(places + 1 - first, stop - places) / (FADE_S * self._rate), 0, 1)
                block += self._played.read(start - offset, len(block)) * fade[:, None]
            yield block

    def _left_out_s(self, spans: Sequence[tuple[int, int, int]]) -> float:
        edges = [0, *(edge for first, stop, _ in spans for edge in (first, stop))]
        edges.append(edges[-1] + self._played.rows_from(edges[-1], LOOKED_BEYOND_S * self._rate))
        step, frames = round(PAUSE_S * self._rate), 0
        for first, stop in zip(edges[::2], edges[1::2], strict=True):
            for start in range(first, stop - step + 1, step):
                frames += step * bool(np.mean(self._played.read(start, step) ** 2) > SOUNDING_POWER)
        return frames / self._rate


def _keeping_up(blocks: Blocks, spool: Spool) -> Blocks:
    """The spool reads a twin of a pipe's blocks, which would pile up in memory if it fell behind."""
    frames = 0
    for block in blocks:
        frames += len(block)
        spool.rows_from(0, frames)
        yield block


def as_one_side(block: np.ndarray) -> np.ndarray:
    """Over two channels of a microphone are not left and right, and each may have a talker of its own."""
    return block if block.shape[1] <= 2 else block.sum(axis=1, keepdims=True) / math.sqrt(block.shape[1])


def write_unclipped(summed: Callable[[], Blocks], write: Write, warnings: list[str]) -> None:
    gain = CEILING / max([CEILING, *(float(np.abs(block).max()) for block in summed())])
    for block in summed():
        write(block * np.float32(gain))
    if (loss_db := -20 * math.log10(gain)) > USUAL_LOSS_DB:
        warnings.append(f"the mix was turned down by {loss_db:.0f} dB, to keep its peak from clipping")


def _at_most_stereo(block: np.ndarray) -> np.ndarray:
    """Further loudspeakers go to the middle."""
    return (
        block
        if block.shape[1] <= 2
        else block[:, :2] + block[:, 2:].sum(axis=1, keepdims=True) / math.sqrt(2)
    )
