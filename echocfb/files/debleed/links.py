"""How the clocks of two microphones that hear each other are related.

All that `debleed` takes from the alignment of files comes through here.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from echocfb.engine.observers.judge import PROOF_DB, room_db
from echocfb.engine.observers.same_signal import EXACT_SHARE
from echocfb.files.alignment.aligner import FILE_REACH_S
from echocfb.files.alignment.arrivals import Arrival, find_paths
from echocfb.files.alignment.evidence import measure_direction
from echocfb.files.alignment.fingerprint import SOUND_RATE, Fingerprint
from echocfb.files.alignment.lined_up import LinedUp
from echocfb.files.alignment.search import Search
from echocfb.files.alignment.segments import sections
from echocfb.files.alignment.time_map import Held, Piece, cut_between
from echocfb.files.tape import Tape

__all__ = ["SAME_ROOM_S", "SOUND_RATE", "Fingerprint", "Link", "find_links", "source_by_room"]

SAME_ROOM_S = 0.06  # the lags of different talkers lie this close, and a pause moves them further
OUTLIER_SHARE = 0.05
LEAST_DRIFT, DRIFT_SIGMAS = 2e-6, 4
KEPT_S = 6


@dataclass(frozen=True)
class Link:
    """The other microphone, sped up by `speed` and read in these pieces, is in this one's time."""

    speed: float
    pieces: list[Piece]

    def others_time_s(self, times_s: np.ndarray) -> np.ndarray:
        """When the other microphone had what this one has at these times. NaN where it was paused."""
        starts_s, ends_s, shifts_s = np.array([(p.start_s, p.end_s, p.shift_s) for p in self.pieces]).T
        numbers = np.searchsorted(starts_s, times_s, "right") - 1
        return np.where(times_s < ends_s[numbers], (times_s - shifts_s[numbers]) * self.speed, np.nan)

    def lined_up(self, other: Tape, sample_rate: int, delays: list[tuple[float, float]]) -> LinedUp:
        """Later by each of `delays`, which say from when and by how many seconds. The first is from -inf."""
        pieces = [
            replace(piece, start_s=start_s, end_s=end_s, shift_s=piece.shift_s + delay_s)
            for piece in self.pieces
            for (from_s, delay_s), (until_s, _) in pairwise([*delays, (np.inf, 0.0)])
            if (start_s := max(piece.start_s, from_s)) < (end_s := min(piece.end_s, until_s))
        ]
        return LinedUp(other, sample_rate, pieces, KEPT_S)


def source_by_room(one: Fingerprint, other: Fingerprint, times_s: np.ndarray, lag_s: float) -> int | None:
    """Which holds the source of the sound that `one` has at these times, and `other` had `lag_s` earlier.

    It is 1 for `one`, -1 for `other`, 0 if that is unclear, and None if no room lies between them at all.
    """
    start = round(times_s[0] * SOUND_RATE)
    channels = (
        int(np.sum(side.sound.read(start - round(its_s * SOUND_RATE), SOUND_RATE) ** 2, axis=0).argmax())
        for side, its_s in ((one, 0.0), (other, lag_s))
    )
    arrival = Arrival(next(channels), next(channels), times_s.tolist(), [lag_s] * len(times_s))
    evidence = measure_direction(one, other, arrival)
    if abs(forward_db := room_db(evidence)) > PROOF_DB:
        return -int(np.sign(forward_db))
    return None if 10 ** (-min(evidence.forward_db, evidence.backward_db) / 10) < EXACT_SHARE else 0


def find_links(one: Fingerprint, other: Fingerprint) -> tuple[Link, Link] | None:
    """From the one to the other, and back. None if they share no sound."""
    search = Search(one, other, FILE_REACH_S)
    while search.advance():
        pass
    paths = (path for section in sections(search.matches()) for path in find_paths(one, other, section))
    arrivals = [arrival for path in paths for arrival in path.arrivals]
    return _links(one, other, arrivals) if arrivals else None


def _links(one: Fingerprint, other: Fingerprint, arrivals: list[Arrival]) -> tuple[Link, Link]:
    drift = _drift(arrivals)
    speed = 1 - drift
    times_s, lags_s = (
        np.concatenate(values) for values in zip(*((a.times_s, a.lags_s) for a in arrivals), strict=True)
    )
    order = np.argsort(times_s, kind="stable")
    times_s, lags_s = times_s[order], lags_s[order]
    shifts_s = (lags_s - drift * times_s) / speed
    runs = _runs(shifts_s)
    edges_s = [-np.inf]
    for before, after in pairwise(runs):
        edges = (before, -1), (after, 0)
        held = (Held(times_s[run][0], times_s[run][-1], lags_s[run][edge]) for run, edge in edges)
        edges_s += cut_between(one, other, *held)
    edges_s = np.maximum.accumulate([*edges_s, np.inf]).tolist()
    there: list[Piece] = []
    back: list[Piece] = []
    for run, start_s, end_s in zip(runs, edges_s[::2], edges_s[1::2], strict=True):
        middle_s = float(np.quantile(shifts_s[run], [OUTLIER_SHARE, 1 - OUTLIER_SHARE]).mean())
        there.append(Piece(start_s, end_s, middle_s))
        start_s, end_s = ((edge_s - middle_s) * speed for edge_s in (start_s, end_s))
        start_s = max([start_s, *(piece.end_s for piece in back[-1:])])
        back.append(Piece(start_s, max(start_s, end_s), -middle_s * speed))
    return Link(speed, there), Link(1 / speed, back)


def _drift(arrivals: list[Arrival]) -> float:
    """The slope that all arrivals share, if it is more than talkers who move would give."""
    spreads, slopes = [], []
    for arrival in arrivals:
        times_s = np.array(arrival.times_s) - np.mean(arrival.times_s)
        spreads.append(times_s @ times_s)
        slopes.append(times_s @ (np.array(arrival.lags_s) - arrival.lag_s) / spreads[-1])
    shares = np.array(spreads) / sum(spreads)
    drift = float(shares @ slopes)
    error = np.linalg.norm(shares * (np.array(slopes) - drift))
    return drift if abs(drift) > max(LEAST_DRIFT, DRIFT_SIGMAS * error) else 0.0


def _runs(shifts_s: np.ndarray) -> list[slice]:
    starts = [0]
    for index, shift_s in enumerate(shifts_s):
        if abs(shift_s - shifts_s[starts[-1]]) > SAME_ROOM_S:
            starts.append(index)
    return [slice(*edges) for edges in pairwise([*starts, len(shifts_s)])]
