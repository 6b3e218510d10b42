"""Where the echo jumps in time, a canceller primed on what follows stands in while the first relearns."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocfb.canceller import EchoCanceller
from echocfb.dsp.vectors import TINY_POWER
from echocfb.files.alignment.aligner import Aligner
from echocfb.files.alignment.lined_up import LinedUp
from echocfb.files.finishing import side_by_side
from echocfb.files.priming import PRIMED_S, SAME_PATH_S, keep_room_tone, prime
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape

SEARCHED_S = 1.25  # to either side of where the aligner puts the jump
HISTORY_S = 1.75  # of the reference, which the stand-in needs beforehand
PATCHED_S, FADE_S = 2.5, 0.01
LEAST_STRETCH_S = 4  # a shorter one teaches too little, and many would be slow
LOUDEST_SHARE = 1.5  # of the energy that the first canceller leaves, which may have cut into a voice
FRAME_S, EARLY_S, LEAST_SHARE = 0.512, 0.02, 1e-4  # of the Wiener filter, which starts before the lag


@dataclass(frozen=True)
class Changes:
    new_canceller: Callable[[], EchoCanceller]
    mic: Tape
    reference: LinedUp
    aligner: Aligner

    def patched(self, output: Tape, rate: int) -> Blocks:
        """`output` is the first canceller's, `side_by_side`, and is used up."""
        position, patches = 0, list[tuple[int, np.ndarray]]()
        while frames := output.frames_from(position, rate):
            soon_s = position / rate + SEARCHED_S
            for stretch in self._stretches(soon_s if position else 0, soon_s + 1):
                patches += self._patch(output, *stretch)
            block = output.read(position, frames)
            for start, difference in patches:
                block += Tape([difference], output.channels).read(position - start, frames)
            position += frames
            patches = [(start, its) for start, its in patches if start + len(its) > position]
            output.forget_before(position - round(HISTORY_S * rate) - 1)
            yield block

    def _stretches(self, from_s: float, to_s: float) -> Iterator[tuple[float, float, float]]:
        """Those at a new lag that start in this time, as far as they are primed on, and that lag."""
        segments = self.aligner.segments
        first = max(bisect_left(segments, from_s, key=lambda segment: segment.start_s), 1)
        for number in range(first, bisect_left(segments, to_s, key=lambda segment: segment.start_s)):
            before, start_s = segments[number - 1], segments[number].start_s
            end_s = start_s
            for last, segment in pairwise(segments[number - 1 : number + PRIMED_S]):
                is_echo = all(its.lag_s is not None and not its.crosstalk_spans for its in (last, segment))
                has_jumped = abs((segment.lag_s or 0) - last.last_lag_s) > SAME_PATH_S
                if not is_echo or has_jumped != (last is before):
                    break
                end_s = min(segment.end_s, start_s + PRIMED_S)
            if end_s - start_s >= LEAST_STRETCH_S:
                yield start_s, end_s, segments[number].lag_s or 0.0

    def _patch(
        self, output: Tape, start_s: float, end_s: float, lag_s: float
    ) -> list[tuple[int, np.ndarray]]:
        """What to add to the output from which frame on, if anything."""
        canceller = self.new_canceller()
        rate, late = canceller.sample_rate, canceller.latency_samples
        history, fade, searched = (round(its_s * rate) for its_s in (HISTORY_S, FADE_S, SEARCHED_S))
        stretch, stop = round(start_s * rate), round((end_s - SEARCHED_S) * rate)
        start = stretch - searched - history
        piece = self.reference.number_at(stretch)
        if {self.reference.number_at(max(start, 0)), self.reference.number_at(stop)} != {piece}:
            return []  # the shift takes that jump
        frames = self.mic.frames_from(start, max(stop, stretch + searched + round(PATCHED_S * rate)) - start)
        mic, reference = self.mic.read(start, frames), self.reference.read_as(piece, start, frames)
        lag = round((lag_s - EARLY_S) * rate) - self.reference.shift_frames(piece)
        learned = slice(stretch - start, stop - start)
        echo = _predicted(mic, self.reference.read_as(piece, start - lag, frames), learned, rate)
        around = slice(history, history + 2 * searched)
        jump = history + int(np.cumsum(np.sum((mic - echo)[around] ** 2 - mic[around] ** 2, axis=1)).argmax())
        keep_room_tone(canceller)
        prime(canceller, [(mic[learned], reference[learned])])
        # The old path would undo the priming, so what came before is heard as if by the new one.
        clean = slice(self.mic.channels)
        mic[:jump] = output.read(start + late, jump)[:, clean] + echo[:jump]
        part = slice(jump - history, jump + output.frames_from(start + jump, round(PATCHED_S * rate)))
        ours = side_by_side(canceller.process_all(mic[part], reference[part]))[history:]
        theirs = output.read(start + jump, len(ours))
        if np.sum(ours[:, clean] ** 2) > LOUDEST_SHARE * np.sum(theirs[:, clean] ** 2):
            return []
        share = np.minimum(np.minimum(np.arange(len(ours)), np.arange(len(ours))[::-1]) / fade, 1)
        return [(start + jump, (share[:, None] * (ours - theirs)).astype(np.float32))]


def _predicted(mic: np.ndarray, reference: np.ndarray, learned: slice, rate: int) -> np.ndarray:
    """The echo throughout, by the Wiener filter of that part."""
    size = round(FRAME_S * rate)
    heard, played = (
        np.fft.rfft(sliding_window_view(side[learned], size, axis=0)[:: size // 2] * np.hanning(size)).T
        for side in (mic, reference)
    )  # (bin, channel, frame)
    powers, crossed = (played.conj() @ side.swapaxes(1, 2) for side in (played, heard))
    least = LEAST_SHARE * np.abs(powers).mean() + TINY_POWER
    paths = np.fft.irfft(np.linalg.solve(powers + least * np.eye(reference.shape[1]), crossed), size, axis=0)
    whole = 1 << (len(mic) + size).bit_length()
    spectrum = np.fft.rfft(reference, whole, axis=0)[:, None] @ np.fft.rfft(paths[: size // 2], whole, axis=0)
    return np.fft.irfft(spectrum[:, 0], axis=0)[: len(mic)]
