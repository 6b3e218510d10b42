"""Decides when each part of the reference sounds in a mix: once at most, and about when its echo did.

The engine's shifts will not do. They leave it over a second of delay, and skip or repeat some of the
reference when they follow a drift.
"""

import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from echocfb.files.alignment.segments import Segment, is_followable
from echocfb.files.alignment.time_map import Piece


@dataclass(frozen=True)
class Cut:
    """The reference from `start_s` to `end_s` of its own time sounds `offset_s` later."""

    start_s: float
    end_s: float
    offset_s: float


def place_reference(
    pieces: Sequence[Piece],
    segments: Sequence[Segment],
    tolerance_s: float,
    pause_near: Callable[[float], float],
) -> list[Cut]:
    """In order. The reference is moved only when it is further than `tolerance_s` from its echo.

    `pause_near` finds the moment of the reference at which that is least heard.
    """
    cuts: list[Cut] = []
    middles_s = [(segment.start_s + segment.end_s) / 2 for segment in segments]
    for piece in pieces:
        within = slice(*(bisect.bisect_left(middles_s, edge_s) for edge_s in (piece.start_s, piece.end_s)))
        lags = list(_lags(piece, segments[within]))
        if not (cuts and piece.is_continued):
            first_lag_s = lags[0][1] if lags else piece.shift_s
            offset_s = 0.0 if abs(first_lag_s) <= tolerance_s else first_lag_s
            start_s = max(piece.start_s - piece.shift_s, cuts[-1].end_s if cuts else 0.0)
            cuts.append(Cut(start_s, start_s, offset_s))
        end_s = max(piece.end_s - piece.shift_s, cuts[-1].start_s)
        for time_s, lag_s in lags:
            if abs(lag_s - cuts[-1].offset_s) > tolerance_s:
                pause_s = min(max(pause_near(time_s - lag_s), cuts[-1].start_s), end_s)
                cuts[-1:] = [replace(cuts[-1], end_s=pause_s), Cut(pause_s, pause_s, lag_s)]
        cuts[-1] = replace(cuts[-1], end_s=end_s)
    return [cut for cut in cuts if cut.start_s < cut.end_s]


def _lags(piece: Piece, segments: Sequence[Segment]) -> Iterator[tuple[float, float]]:
    """The microphone's time, and the echo's lag then."""
    for segment in segments:
        if (
            piece.lag_s is not None
            and segment.lag_s is not None
            and is_followable(segment.lag_s - piece.shift_s)
        ):
            yield segment.start_s, segment.lag_s
            yield segment.end_s, segment.last_lag_s
