"""Finds where the output has sound and the reference is missing, so that any echo there has stayed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from echocfb.files.alignment.time_map import Piece
from echocfb.files.doubts import listed
from echocfb.files.source import Blocks
from echocfb.files.spans import Span
from echocfb.files.tally import LEAST_GAP_S, Tally

LEAST_SILENCE_S = 0.5  # also of a gap: the two files of a pair seldom end on the same sample
# A sound is cut if its last samples still have this share of its level. A fade of 5 ms leaves under 0.1.
EDGE_S, EDGE_SAMPLES, CUT_SHARE = 0.01, 2, 0.2
FAINTEST_CUT_DB = -30.0  # against the whole reference; a noise gate cuts off what is fainter
REVERBERATION_S, BESIDE_CUT_S = 0.15, 0.3
# A silence at either end that is over this share of the recording, and as full of sound in the output,
# is more than a talker's first or last turn. The lower limit is for a reference that fades out or in.
LONG_SHARE, LONG_LIMITS_S = 1 / 3, (10, 60)


@dataclass(frozen=True)
class _Silence:
    """Digital silence, in the reference's own time, and the power of any sound that is cut at either edge."""

    start_s: float
    end_s: float
    cut_before: float
    cut_after: float


class ReferenceGaps:
    """Pass the reference through `watched`, as it was read. Ask when all has been cancelled."""

    def __init__(self, sample_rate: float) -> None:
        self._sample_rate, self._edge_frames = sample_rate, round(EDGE_S * sample_rate)
        self._silences: list[_Silence] = []
        self._frames = self._sound_end = 0
        self._energy = self._last_cut = 0.0

    def watched(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self._watch(block)
            yield block

    def find(self, pieces: Sequence[Piece], tally: Tally) -> list[Span]:
        """In the microphone's time. Without any echo elsewhere, none is taken to be here."""
        covered = sorted(span for piece in pieces for span in self._covered(piece, tally))
        edges = [0.0, *(edge for span in covered for edge in span), tally.duration_s]
        gaps = [
            (start_s, min(end_s, edges[-1])) for start_s, end_s in zip(edges[::2], edges[1::2], strict=True)
        ]
        return [gap for gap in gaps if gap[1] - gap[0] >= LEAST_SILENCE_S and tally.echo_loud_s(gap)]

    def _covered(self, piece: Piece, tally: Tally) -> Iterator[Span]:
        """Where the piece has a reference, silent or not."""
        length_s = self._frames / self._sample_rate
        last = _Silence(self._sound_end / self._sample_rate, length_s, self._last_cut, 0.0)
        edges = [0.0]
        for silence in (*self._silences, last):
            is_inside = (
                silence.start_s < piece.end_s - piece.shift_s
                and silence.end_s > piece.start_s - piece.shift_s
            )
            if is_inside and self._is_dropout(silence, piece.shift_s, tally):
                edges += [silence.start_s, silence.end_s]
        for start_s, end_s in zip(edges[::2], [*edges[1::2], length_s], strict=True):
            span = max(start_s + piece.shift_s, piece.start_s), min(end_s + piece.shift_s, piece.end_s)
            if span[0] < span[1]:
                yield span

    def _is_dropout(self, silence: _Silence, shift_s: float, tally: Tally) -> bool:
        """A failed recorder looks like a pause, unless it cut a sound off and that sound's echo took over."""
        silent_s = silence.end_s - silence.start_s
        is_at_an_end = silence.start_s == 0 or silence.end_s == self._frames / self._sample_rate
        shortest_s = 0 if silence.cut_before or silence.cut_after else LONG_LIMITS_S[0]
        if is_at_an_end and silent_s >= np.clip(LONG_SHARE * tally.duration_s, shortest_s, LONG_LIMITS_S[1]):
            start_s, end_s = np.clip(np.add((silence.start_s, silence.end_s), shift_s), 0, tally.duration_s)
            if tally.echo_loud_s((start_s, end_s)) > LONG_SHARE * (end_s - start_s):
                return True

        def sounds_around(edge_s: float) -> tuple[bool, bool]:
            before_s = edge_s + shift_s + tally.lag_s
            after_s = before_s + REVERBERATION_S
            before, after = (before_s - BESIDE_CUT_S, before_s), (after_s, after_s + BESIDE_CUT_S)
            return tally.echo_loud_s(before) > 0, tally.echo_loud_s(after) > 0

        faintest = self._energy / max(self._frames, 1) * 10 ** (FAINTEST_CUT_DB / 10)
        return silent_s >= LEAST_SILENCE_S and (
            (silence.cut_before > faintest and sounds_around(silence.start_s) == (False, True))
            or (silence.cut_after > faintest and sounds_around(silence.end_s) == (True, False))
        )

    def _watch(self, block: np.ndarray) -> None:
        start, self._frames = self._frames, self._frames + len(block)
        self._energy += float(np.einsum("ij,ij->", block, block)) / block.shape[1]
        if not len(sounding := np.flatnonzero(block != 0)):
            return
        channels = block.shape[1]
        steps = np.diff(sounding, prepend=(self._sound_end - 1 - start) * channels)
        for index in np.flatnonzero(steps > LEAST_SILENCE_S * self._sample_rate * channels):
            if index:
                self._end_sound(block, start, sounding[index - 1] // channels + 1)
            resumed = sounding[index] // channels
            times_s = self._sound_end / self._sample_rate, float(start + resumed) / self._sample_rate
            self._silences.append(_Silence(*times_s, self._last_cut, self._cut_power(block[resumed:])))
        self._end_sound(block, start, sounding[-1] // channels + 1)

    def _end_sound(self, block: np.ndarray, start: int, stop: int) -> None:
        self._sound_end, self._last_cut = int(start + stop), self._cut_power(block[:stop][::-1])

    def _cut_power(self, from_edge: np.ndarray) -> float:
        """Zero for a sound that fades."""
        power = float(np.mean(from_edge[: self._edge_frames] ** 2))
        return power if np.abs(from_edge[:EDGE_SAMPLES]).max() > CUT_SHARE * power**0.5 else 0.0


def gap_warning(mic_name: str, reference_name: str, gaps: Sequence[Span], tally: Tally) -> str | None:
    if not (wide := [gap for gap in gaps if tally.echo_loud_s(gap) >= LEAST_GAP_S]):
        return None
    cause = "has gaps"
    if len(wide) == 1:
        start_s, end_s = wide[0]
        cause = "ends early" if end_s == tally.duration_s else "has a gap" if start_s else "starts late"
    return (
        f"{reference_name} {cause}: it has nothing for the sound in {mic_name} {listed(wide)}, "
        "so any echo there is still in the output"
    )
