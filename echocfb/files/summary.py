"""What happened to a pair."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from echocfb.files.alignment.time_map import Piece
from echocfb.files.source import Source
from echocfb.files.spans import Span
from echocfb.files.tally import CALLS_PER_S, LEAST_GAP_S, Ratio, Tally

LEAST_FAR_ONLY_S = 0.5
STRAY_DELAYS_PERCENT = 5  # at either end of the range; the estimate wanders while it settles


class LinedUpPiece(TypedDict):
    """A stretch of the microphone, and where the reference that it was cancelled with begins."""

    start_s: float
    end_s: float
    reference_start_s: float


@dataclass(frozen=True)
class Summary:
    duration_s: float
    sample_rate: int
    channels: int
    erle_db: float | None  # microphone over output while the reference plays or is missing
    delay_ms: float | None  # from the reference file to the microphone file, when last cancelled
    drift_ppm: float | None
    warnings: tuple[str, ...]
    far_only_erle_db: float | None = None  # as `erle_db`, while the local person is silent
    alignment: list[LinedUpPiece] = field(default_factory=list)  # empty if the reference was not moved
    overall_db: float | None = None  # microphone over output, from the first sample to the last
    far_only_s: float | None = None  # how much `far_only_erle_db` rests on
    delay_range_ms: list[float] | None = None
    absent: dict[str, str] = field(default_factory=dict)  # why, for each figure that is None


def summarise(
    mic: Source,
    mic_frames: int,
    tally: Tally,
    pieces: Sequence[Piece],
    gaps: Sequence[Span],
    warnings: Iterable[str],
) -> Summary:
    """`gaps` are where the microphone has sound and the reference is missing."""
    duration_s = mic_frames / mic.sample_rate
    far_only = tally.far_only(gaps)
    absent = {}
    if not tally.during_playback.count:
        absent["erle_db"] = "the reference never plays"
    if reason := absent.get("erle_db") or _against_far_only(tally, far_only, gaps):
        absent |= dict.fromkeys(("far_only_erle_db", "far_only_s"), reason)
    delay_range_ms = None
    if tally.delays_ms:
        ends_ms = np.percentile(
            tally.delays_ms, (STRAY_DELAYS_PERCENT, 100 - STRAY_DELAYS_PERCENT), method="nearest"
        )
        delay_range_ms = [round(float(pick(*ends_ms, tally.delays_ms[-1])), 1) for pick in (min, max)]
    else:
        absent |= dict.fromkeys(("delay_ms", "delay_range_ms", "drift_ppm"), "no echo was cancelled")
    return Summary(
        duration_s=duration_s,
        sample_rate=mic.sample_rate,
        channels=mic.channels,
        erle_db=None if "erle_db" in absent else rounded(tally.playback(gaps).db),
        delay_ms=rounded(tally.delay_ms),
        drift_ppm=rounded(tally.drift_ppm),
        warnings=tuple(dict.fromkeys(warnings)),
        far_only_erle_db=None if reason else rounded(far_only.db),
        alignment=described(pieces, duration_s),
        overall_db=rounded(tally.overall().db),
        far_only_s=None if reason else far_only.count / CALLS_PER_S,
        delay_range_ms=delay_range_ms,
        absent=absent,
    )


def _against_far_only(tally: Tally, far_only: Ratio, gaps: Sequence[Span]) -> str | None:
    if not tally.has_heard_echo:
        return "no echo was found"
    if any(tally.echo_loud_s(gap) >= LEAST_GAP_S for gap in gaps):
        return "who talks cannot be told where the reference is missing"
    if not tally.judges_voice:
        return "only the suppressor can tell who talks, and it is off"
    if far_only.count < LEAST_FAR_ONLY_S * CALLS_PER_S:
        return "the far end hardly talks alone"
    return None


def described(pieces: Sequence[Piece], duration_s: float) -> list[LinedUpPiece]:
    if not any(piece.shift_s for piece in pieces):
        return []
    edges = [
        (max(piece.start_s, piece.shift_s, 0.0), min(piece.end_s, duration_s), piece) for piece in pieces
    ]
    return [
        {
            "start_s": round(start_s, 3),
            "end_s": round(end_s, 3),
            "reference_start_s": round(start_s - piece.shift_s, 3),
        }
        for start_s, end_s, piece in edges
        if start_s < end_s
    ]


def rounded(figure: float | None) -> float | None:
    return None if figure is None else round(figure, 1) + 0.0  # never "-0.0"
