"""The coarse search: for each second of the microphone, the place in the reference that it is like, if any.

Both recorders run forwards, and seldom pause. So the answer is the best chain of matches that never goes
back in the reference and pays for every jump, found by Viterbi's algorithm over a beam of lags. That is what
keeps a repeated bar of music, or a phrase that is said again, from being lined up.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from echocfb.files.alignment.fingerprint import HOP_S, Fingerprint
from echocfb.files.alignment.likeness import WINDOW_FRAMES, best_places, likeness_at, read_windows
from echocfb.limits import MAX_DELAY_MS

SECTION_WINDOWS = 32
SECTION_FRAMES = SECTION_WINDOWS * WINDOW_FRAMES
DELAY_FRAMES = round(MAX_DELAY_MS / 1000 / HOP_S) + 2
# Likeness, in deviations of chance.
CHANCE, CANDIDATE, CERTAIN = 3.5, 5.0, 11.0
SMALL_JUMP_COST, LEAP_COST = 2.0, 5.0  # there are more places to leap to, so more of them match by chance
TIE_BREAK = 1e-3
REPLAY_COST = 3.0  # for each window of the reference that is used twice, after the first
PLACES_PER_WINDOW, BEAM_LAGS, NEARBY_LAGS = 3, 12, 8
# A repeat further on may match better for a while, and there is no way back from it. So a chain with fewer
# cuts is followed too, until it is this far behind.
LARGEST_DEFICIT = 200.0
# A window may overhang its piece at either end, and crosstalk comes at another lag than the echo.
OVERLAP_FRAMES = 2 * WINDOW_FRAMES + DELAY_FRAMES


class Match(NamedTuple):
    start: int  # the window's first frame
    lag: int
    likeness: float


@dataclass(frozen=True)
class _Chain:
    score: float
    lag: int
    played_until: float  # the frame of the reference at which the last match ends
    matches: list[Match]  # of the last section
    earlier: "tuple[list[Match], ...]" = ()
    cuts: int = 0  # jumps that no change of the delay explains


class Search:
    """Lags are tried up to `reach_s` to either side of the last one found."""

    def __init__(self, mic: Fingerprint, reference: Fingerprint, reach_s: float) -> None:
        self.searched_frames = 0
        self._mic, self._reference, self._reach = mic, reference, round(reach_s / HOP_S)
        self._unmatched = _Chain(0.0, 0, -np.inf, [])
        self._beam = [self._unmatched]

    def matches(self) -> list[Match]:
        """The best chain so far."""
        best = self._beam[0]
        return [match for section in (*best.earlier, best.matches) for match in section]

    def settle(self, until_frame: int) -> None:
        """Leave the matches before this frame out of later answers."""
        self._beam = [replace(chain, earlier=_from(chain.earlier, until_frame)) for chain in self._beam]

    def advance(self) -> bool:
        """Search one more section. False at the microphone's end."""
        start = self.searched_frames
        windows = read_windows(self._mic, start, SECTION_WINDOWS)
        if not len(windows):
            return False
        self.searched_frames += SECTION_FRAMES
        rows: dict[int, np.ndarray] = {}

        def try_lag(lag: int) -> None:
            if not all(near in rows for near in _around(lag)):
                rows.update(
                    zip(_around(lag), likeness_at(windows, start, self._reference, _around(lag)), strict=True)
                )

        for chain in self._beam:
            try_lag(chain.lag)
        is_open = np.max([rows[lag] for lag in _around(self._beam[0].lag)], axis=0) < CERTAIN
        for lag in self._candidates(windows, start, np.flatnonzero(is_open & windows.any(axis=(1, 2)))):
            try_lag(lag)
        for lag in {chain.lag for chain in _steadiest(self._beam)}:
            # A faint echo shows only over many windows. A short loop hides the nearest lag behind another.
            near = range(lag - DELAY_FRAMES, lag + DELAY_FRAMES + 1)
            gains = _gain(likeness_at(windows, start, self._reference, near)).sum(axis=1)
            for index in np.argsort(-gains)[:NEARBY_LAGS]:
                try_lag(near[index])
        rows = {lag: row for lag, row in rows.items() if row.max() > CHANCE}
        if rows:
            self._extend(start, np.array(list(rows)), np.array(list(rows.values())))
        return True

    def _candidates(self, windows: np.ndarray, start: int, numbers: np.ndarray) -> set[int]:
        """These windows' best lags, by preference near the last one or where the reference left off."""
        if not len(numbers):
            return set()
        best, starts = self._beam[0], start + WINDOW_FRAMES * numbers[:, None]
        centre, frames = start - best.lag, len(windows) * WINDOW_FRAMES
        likeness, places = best_places(
            windows[numbers], self._reference, centre - self._reach, centre + frames + self._reach
        )
        lags = starts - places
        distances = np.minimum(np.abs(lags - best.lag), np.abs(places - max(best.played_until, 0)))
        # Of the many repeats of a loop, the nearest.
        worth = np.where(
            likeness > CANDIDATE, np.minimum(likeness, CERTAIN) - TIE_BREAK * np.log1p(distances), 0
        )
        chosen = np.argsort(-worth, axis=1)[:, :PLACES_PER_WINDOW]
        is_good = np.take_along_axis(worth, chosen, axis=1) > 0
        return set(np.take_along_axis(lags, chosen, axis=1)[is_good].tolist())

    def _extend(self, start: int, lags: np.ndarray, likeness: np.ndarray) -> None:
        """One chain for each lag, which is the best of those whose last match is at it."""
        old = [
            replace(chain, matches=[], earlier=(*chain.earlier, chain.matches)) if chain.matches else chain
            for chain in self._beam
        ]
        chains = old + [self._unmatched] * len(lags)
        for number, column in enumerate(likeness.T):
            frame, matching = start + number * WINDOW_FRAMES, np.flatnonzero(column > CHANCE)
            scores, last_lags, played_until = np.array([(c.score, c.lag, c.played_until) for c in chains]).T
            totals = scores - _cost(lags[matching, None], frame, last_lags, played_until)
            parents = [chains[index] for index in totals.argmax(axis=1)]
            for row, parent, total in zip(matching, parents, totals.max(axis=1), strict=True):
                lag, score = int(lags[row]), float(total + _gain(column[row]))
                if score > chains[len(old) + row].score:
                    matches = [*parent.matches, Match(frame, lag, float(column[row]))]
                    cuts = parent.cuts + (abs(lag - parent.lag) > DELAY_FRAMES)
                    chains[len(old) + row] = _Chain(
                        score, lag, frame - lag + WINDOW_FRAMES, matches, parent.earlier, cuts
                    )
        chains.sort(key=lambda chain: -chain.score)
        self._beam, steadiest = [], _steadiest(chains)
        for chain in chains:
            is_new = all(abs(chain.lag - other.lag) > 1 for other in self._beam)
            if (is_new and len(self._beam) < BEAM_LAGS) or any(chain is other for other in steadiest):
                self._beam.append(chain)


def _steadiest(chains: list[_Chain]) -> list[_Chain]:
    """Of chains in order of score: the best, and each that has fewer cuts than all better ones."""
    kept = chains[:1]
    for chain in chains:
        if chain.cuts < kept[-1].cuts and chain.score > kept[0].score - LARGEST_DEFICIT:
            kept.append(chain)
    return kept


def _from(sections: tuple[list[Match], ...], frame: int) -> tuple[list[Match], ...]:
    return tuple(section for section in sections if section[-1].start >= frame)


def _around(lag: int) -> range:
    """Drift moves a lag by up to a frame in a section."""
    return range(lag - 1, lag + 2)


def _gain(likeness: np.ndarray) -> np.ndarray:
    """Certain is certain: a repeat must not win for falling better on the frames."""
    return np.clip(likeness - CHANCE, 0, CERTAIN - CHANCE) + TIE_BREAK * np.maximum(likeness - CHANCE, 0)


def _cost(lags: np.ndarray, frame: int, last_lags: np.ndarray, played_until: np.ndarray) -> np.ndarray:
    jump, skipped = np.abs(lags - last_lags), frame - lags - played_until
    is_small = (jump <= DELAY_FRAMES) | (np.abs(skipped) <= OVERLAP_FRAMES)
    cost = np.where(is_small, SMALL_JUMP_COST, LEAP_COST) * (jump > 1) + TIE_BREAK * jump**0.5
    cost += REPLAY_COST * np.maximum(-skipped / WINDOW_FRAMES - 1, 0)
    return np.where(skipped < -OVERLAP_FRAMES, np.inf, cost)
