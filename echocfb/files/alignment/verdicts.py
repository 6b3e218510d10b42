"""Turns what the aligner found ahead into the verdicts that the engine is told."""

from collections import deque
from collections.abc import Sequence
from itertools import takewhile

from echocfb.engine.observers.judge import ECHO, LOCAL_VOICE, SAME_TIME_S, UNDECIDED, reference_is_first
from echocfb.files.alignment.aligner import Aligner
from echocfb.files.alignment.segments import Segment
from echocfb.files.spans import Span

MARGIN_S = 2


class Verdicts:
    def __init__(self, aligner: Aligner) -> None:
        self._aligner, self._segments_seen = aligner, 0
        self._ahead: deque[Segment] = deque()  # and those under way

    def at(self, time_s: float, shift_s: float) -> int | None:
        """Times must not go back. The engine is told of crosstalk never for longer than that is heard."""
        self._aligner.advance(time_s)
        self._ahead += self._aligner.segments[self._segments_seen :]
        self._segments_seen = len(self._aligner.segments)
        while self._ahead and self._ahead[0].end_s + MARGIN_S < time_s:
            self._ahead.popleft()
        segments = list(takewhile(lambda segment: segment.start_s - MARGIN_S < time_s, self._ahead))
        return verdict_on(segments, (time_s - MARGIN_S, time_s + MARGIN_S), shift_s)


def verdict_on(segments: Sequence[Segment], span: Span, shift_s: float) -> int | None:
    """What the engine is to make of a peak in this time that does not have the reference first."""
    kept = [
        segment
        for segment in segments
        if any(start_s < span[1] and span[0] < end_s for start_s, end_s in segment.crosstalk_spans)
    ]
    if not kept:
        lags_s = [segment.lag_s - shift_s for segment in segments if segment.lag_s is not None]
        return None if all(map(reference_is_first, lags_s)) else ECHO
    is_tie = all(
        segment.is_undecided and abs((segment.crosstalk_s or 0) - shift_s) <= SAME_TIME_S for segment in kept
    )
    return UNDECIDED if is_tie else LOCAL_VOICE
