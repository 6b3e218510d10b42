"""Lays decoded audio out by its timestamps, so that a gap stays a gap.

Timestamps also jitter, and creep against the count of samples. Silence put in for that would click and move
the echo, so only a step that lasts is filled. The creep is noted, for a video output to repeat.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from echocfb.files.source import silence

MIN_GAP_S = 0.015  # less than one lost packet of Opus or AAC
LASTING_S = 1.0
MAX_JITTER_S = 0.1  # a step at the very end, which cannot be seen to last, has to be longer
MAX_CREEP = 0.002  # seconds a second
MAX_OVERLAP_S = 1.0  # timestamps that go further back have started again
MAX_GAP_S = 3600.0  # and so have those that leap further ahead
ROUNDING_S = 0.0015  # Matroska and FLV count in milliseconds
NOTED_CREEP_S = 0.002


class Piece(NamedTuple):
    time_s: float | None
    sample_rate: int
    samples: np.ndarray  # float32 (frames, channels)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.sample_rate


class Timeline:
    """One track's. `creep` lists (seconds laid out, how far the timestamps are ahead from there on)."""

    def __init__(self) -> None:
        self.creep: list[tuple[float, float]] = [(0.0, 0.0)]
        self.filled_s = self.closed_s = 0.0
        self._position_s = 0.0
        self._recent_leads_s: list[float] = []
        self._noted_at_s = 0.0

    def lay_out(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """The pieces and the silence between them, following on from those of an earlier call."""
        pieces = iter(pieces)
        ahead: deque[Piece] = deque()
        zero_s: float | None = None  # the timestamp of position zero
        usual_lead_s = 0.0
        while piece := ahead.popleft() if ahead else next(pieces, None):
            duration_s = piece.duration_s
            if piece.time_s is not None:
                zero_s = piece.time_s - self._position_s if zero_s is None else zero_s
                due_s = zero_s + self._position_s + usual_lead_s
                if not -MAX_OVERLAP_S < piece.time_s - due_s < MIN_GAP_S:
                    step_s = _lasting_step_s(piece, ahead, pieces, due_s)
                    if 0 < step_s < MAX_GAP_S:
                        yield from self._gap(step_s, piece)
                    else:
                        zero_s += step_s
                        self.closed_s += max(step_s, 0.0)
                lead_s = piece.time_s - zero_s - self._position_s
                limit_s = MAX_CREEP * duration_s
                usual_lead_s += max(-limit_s, min(limit_s, lead_s - usual_lead_s))
                self._note(lead_s)
            self._position_s += duration_s
            yield piece

    def _gap(self, gap_s: float, following: Piece) -> Iterator[Piece]:
        whole_packets_s = round(gap_s / following.duration_s) * following.duration_s
        if abs(gap_s - whole_packets_s) < ROUNDING_S:
            gap_s = whole_packets_s
        frames = round(gap_s * following.sample_rate)
        self._position_s += frames / following.sample_rate
        self.filled_s += frames / following.sample_rate
        for block in silence(frames, following.samples.shape[1]):
            yield Piece(None, following.sample_rate, block)

    def _note(self, lead_s: float) -> None:
        if not self._recent_leads_s:
            self._noted_at_s = self._position_s
        self._recent_leads_s.append(lead_s)
        if self._position_s - self._noted_at_s >= LASTING_S:
            if abs((lead_s := median(self._recent_leads_s)) - self.creep[-1][1]) > NOTED_CREEP_S:
                self.creep.append((self._noted_at_s, lead_s))
            self._recent_leads_s.clear()


def _lasting_step_s(piece: Piece, ahead: deque[Piece], pieces: Iterator[Piece], due_s: float) -> float:
    """How late `piece` and all that soon follows it are, or zero. What is looked at is left in `ahead`."""
    seen_s = sum(later.duration_s for later in ahead)
    while seen_s < LASTING_S and (following := next(pieces, None)):
        ahead.append(following)
        seen_s += following.duration_s
    lateness_s = []
    for later in (piece, *ahead):
        if later.time_s is not None:
            lateness_s.append(later.time_s - due_s)
        due_s += later.duration_s
    least_s = min(lateness_s)
    if least_s >= (MIN_GAP_S if seen_s >= LASTING_S else MAX_JITTER_S):
        return float(np.mean([late_s for late_s in lateness_s if late_s < least_s + ROUNDING_S]))
    return lateness_s[0] if max(lateness_s) <= -MAX_OVERLAP_S else 0.0
