"""What happened to a pair."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from echocfb.files.alignment.time_map import Piece
from echocfb.files.source import Source
from echocfb.files.tally import Tally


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
    erle_db: float | None  # microphone over output while the reference plays; a local voice lowers it
    delay_ms: float | None  # from the reference file to the microphone file, when last cancelled
    drift_ppm: float | None
    warnings: tuple[str, ...]
    far_only_erle_db: float | None = None  # the same while the local person is silent
    alignment: list[LinedUpPiece] = field(default_factory=list)  # empty if the reference was not moved


def summarise(
    mic: Source, mic_frames: int, tally: Tally, pieces: Sequence[Piece], warnings: Iterable[str]
) -> Summary:
    duration_s = mic_frames / mic.sample_rate
    return Summary(
        duration_s=duration_s,
        sample_rate=mic.sample_rate,
        channels=mic.channels,
        erle_db=rounded(tally.during_playback.db if tally.during_playback.count else None),
        delay_ms=rounded(tally.delay_ms),
        drift_ppm=rounded(tally.drift_ppm),
        warnings=tuple(dict.fromkeys(warnings)),
        far_only_erle_db=rounded(tally.far_only_db),
        alignment=described(pieces, duration_s),
    )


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
