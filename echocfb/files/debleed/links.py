"""How the clocks of two microphones that hear each other are related."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from echocfb.files.alignment.aligner import FILE_REACH_S
from echocfb.files.alignment.arrivals import Arrival, find_paths
from echocfb.files.alignment.fingerprint import Fingerprint
from echocfb.files.alignment.search import Search
from echocfb.files.alignment.segments import sections
from echocfb.files.alignment.time_map import Held, Piece, cut_between

SAME_ROOM_S = 0.06  # the lags of different talkers lie this close, and a pause moves them further
LEAD_S = 0.015  # a voice may begin this long before its strongest peak
# The filters start this late, or the engine would meet one's own voice as crosstalk and gate the reference.
DELAY_S = 0.04
ONE_TALKER_S = 0.0015  # lags closer than this
OUTLIER_SHARE, LEAST_SIGHTINGS = 0.05, 6
LEAST_DRIFT, DRIFT_SIGMAS = 2e-6, 4


@dataclass(frozen=True)
class Link:
    """The other microphone, sped up by `speed` and read in these pieces, comes just before its bleed.

    A piece's `lag_s` is that of the two clocks alone.
    """

    speed: float
    pieces: list[Piece]

    def others_time_s(self, times_s: np.ndarray) -> np.ndarray:
        """When the other microphone had what this one has at these times. NaN where it was paused."""
        starts_s, ends_s, shifts_s = np.array([(p.start_s, p.end_s, p.lag_s) for p in self.pieces]).T
        numbers = np.searchsorted(starts_s, times_s, "right") - 1
        return np.where(times_s < ends_s[numbers], (times_s - shifts_s[numbers]) * self.speed, np.nan)


def find_arrivals(one: Fingerprint, other: Fingerprint) -> list[Arrival]:
    """Of any talker, with lags from `other` to `one`."""
    search = Search(one, other, FILE_REACH_S)
    while search.advance():
        pass
    paths = (path for section in sections(search.matches()) for path in find_paths(one, other, section))
    return [arrival for path in paths for arrival in path.arrivals if len(arrival.lags_s) >= LEAST_SIGHTINGS]


def links_between(one: Fingerprint, other: Fingerprint, arrivals: list[Arrival]) -> tuple[Link, Link]:
    """From the one to the other, and back."""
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
        # A talker reaches their own microphone first, so the other's voice has the latest lag of all.
        earliest_s, latest_s = np.quantile(shifts_s[run], [OUTLIER_SHARE, 1 - OUTLIER_SHARE]).tolist()
        # The filters start between the two, since they cannot cancel a voice that they do not reach.
        lead_s = min(LEAD_S, (latest_s - earliest_s) / 2) if latest_s - earliest_s > ONE_TALKER_S else LEAD_S
        middle_s = (earliest_s + latest_s) / 2
        there.append(Piece(start_s, end_s, latest_s - lead_s - DELAY_S, middle_s))
        start_s, end_s = ((edge_s - earliest_s) * speed for edge_s in (start_s, end_s))
        start_s = max([start_s, *(piece.end_s for piece in back[-1:])])
        back.append(
            Piece(start_s, max(start_s, end_s), -earliest_s * speed - lead_s - DELAY_S, -middle_s * speed)
        )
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
