"""The places from which sound reaches two microphones, and when each is heard.

Sound from one place has the same difference of phase between the two at each frequency, whatever is said.
That pattern is its path. Whoever moves has a new place, and so has everyone after a step in gain or lag.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import fft, ndimage

from echocfb.files.debleed.links import SOUND_RATE
from echocfb.files.debleed.spectra import FRAME_SAMPLES, MOMENT_S, TINY_POWER, Section, widened

HEARD_LIKENESS = 4.5  # in deviations of chance
LEAST_MOMENTS = 3
KNOWN_PATHS = 24
SAME_LEVEL_DB, LEVEL_MOMENTS = 3.0, 9  # reverberation moves the level of a single moment
TWO_LAGS_S = 0.001  # between two paths that are heard at once
LAG_STEPS = 32  # in a sample
NOWHERE = -1


@dataclass(frozen=True, eq=False)
class Place:
    path: np.ndarray  # by bin, of length 1
    lag_s: float  # by how much the one microphone has it later than the other, beyond their link
    level_db: float  # the one over the other
    moments: np.ndarray  # in which it is heard alone

    @property
    def times_s(self) -> np.ndarray:
        return (self.moments + 0.5) * MOMENT_S


def find_places(sections: Iterable[Section]) -> tuple[list[Place], np.ndarray]:
    """Also, for each moment, the numbers of the clearest place and of a second one, or NOWHERE."""
    places: list[Place] = []
    heard: list[np.ndarray] = [np.zeros((0, 2), np.int32)]
    known: list[
        tuple[np.ndarray, int]
    ] = []  # paths, the latest first, each with the number of its last place
    for section in sections:
        known = _paths(section.phases, known)
        by_path = _paths_heard(section, np.array([path for path, _ in known]))
        heard.append(by_place := np.full(by_path.shape, NOWHERE, np.int32))
        for index, (path, last) in enumerate(known):
            rows, ranks = np.nonzero(by_path == index)
            # Another talker would falsify the level, even one who is only just hidden.
            is_shared = widened(np.any((by_path != index) & (by_path != NOWHERE), axis=1), 2, 2)
            found = list(_places_on(path, section, rows[~is_shared[rows]]))
            if not found and last == NOWHERE:
                found = list(_places_on(path, section, rows[ranks == 0]))
            if found:
                by_place[rows, ranks] = len(places) + _nearest(found, path, section, rows, ranks == 0)
                known[index] = path, by_place[rows[-1], ranks[-1]]
                places += found
            else:
                by_place[rows, ranks] = last
        known = [entry for entry in known if entry[1] != NOWHERE]
    return places, np.concatenate(heard)


def _paths(phases: np.ndarray, known: list[tuple[np.ndarray, int]]) -> list[tuple[np.ndarray, int]]:
    """The known ones brought up to date, and new ones for the moments that those leave.

    A new one grows from the steadiest moment that is left, since two talkers at once are less steady.
    """
    steadiness = np.linalg.norm(phases, axis=1)
    is_left = steadiness > 0
    found, unheard = [], []
    seeds = ((_unit(phases[row]), NOWHERE) for row in np.argsort(-steadiness) if is_left[row])
    for seed, last in chain(known, seeds):
        rows, path = np.flatnonzero(is_left), seed
        for _ in range(2):
            likeness = _likeness(phases[rows], path[None])[:, 0]
            is_alike = likeness > HEARD_LIKENESS
            # Moments that hold another talker too count for little, or the two paths would become one.
            path = _unit(
                (is_alike * likeness**4).astype(np.float32) @ phases[rows] if is_alike.any() else seed
            )
        if is_alike.sum() >= LEAST_MOMENTS:
            is_left[rows[is_alike]] = False
            found.append((path if last == NOWHERE else _unit(path + seed), last))
        elif last != NOWHERE:
            unheard.append((seed, last))
    return found + unheard[: max(KNOWN_PATHS - len(found), 0)]


def _paths_heard(section: Section, paths: np.ndarray) -> np.ndarray:
    """(moment, 2). A second path shows most where the levels are not those of the first."""
    heard = np.full((len(section.phases), 2), NOWHERE)
    if not len(paths):
        return heard
    likeness = _likeness(section.phases, paths)
    first = np.where(likeness.max(axis=1) > HEARD_LIKENESS, likeness.argmax(axis=1), NOWHERE)
    lags_s = np.array([_lag_s(path) for path in paths])
    for index in set(first.tolist()) - {NOWHERE}:
        phases, levels = section.phases[first == index], section.levels[first == index]
        usual_db = np.sum(levels * phases.conj(), axis=0).real / (
            np.sum(np.abs(phases) ** 2, axis=0) + TINY_POWER
        )
        likeness = _likeness(levels - phases * usual_db, paths)
        # Paths at one lag are alike, so one voice shows on both. A step in latency can cause that too.
        likeness[:, np.abs(lags_s - lags_s[index]) < TWO_LAGS_S] = 0
        heard[first == index, 0] = index
        heard[first == index, 1] = np.where(
            likeness.max(axis=1) > HEARD_LIKENESS, likeness.argmax(axis=1), NOWHERE
        )
    return heard


def _places_on(path: np.ndarray, section: Section, rows: np.ndarray) -> Iterator[Place]:
    """One for each level that these moments keep for a while."""
    if len(rows) < LEAST_MOMENTS:
        return
    levels_db = _levels_db(path, section, rows)
    while len(rows):
        is_near = np.abs(levels_db[:, None] - levels_db) < SAME_LEVEL_DB / 2
        is_its = is_near[is_near.sum(axis=1).argmax()]
        if is_its.sum() < LEAST_MOMENTS:
            return
        its_path = _unit(section.phases[rows[is_its]].sum(axis=0))
        level_db = float(np.median(levels_db[is_its]))
        yield Place(its_path, _lag_s(its_path), level_db, section.first_moment + rows[is_its])
        rows, levels_db = rows[~is_its], levels_db[~is_its]


def _nearest(
    places: list[Place], path: np.ndarray, section: Section, rows: np.ndarray, is_clearest: np.ndarray
) -> np.ndarray:
    """Which place on one path each moment has: the nearest in time, of those that its level allows."""
    apart = np.array([np.abs(section.first_moment + rows[:, None] - p.moments).min(axis=1) for p in places])
    levels_db = _levels_db(path, section, rows[is_clearest])
    apart[:, is_clearest] += len(section.phases) * np.array(
        [np.abs(levels_db - place.level_db) > SAME_LEVEL_DB for place in places]
    )
    return apart.argmin(axis=0)


def _levels_db(path: np.ndarray, section: Section, rows: np.ndarray) -> np.ndarray:
    """What comes by another path has random phases, and so averages out of this."""
    levels_db = (section.levels[rows] @ path.conj() / (section.phases[rows] @ path.conj())).real
    return ndimage.median_filter(levels_db, LEVEL_MOMENTS, mode="mirror")


def _lag_s(path: np.ndarray) -> float:
    """The peak of the envelope, which neither polarity nor a microphone's own filter moves."""
    steps = FRAME_SAMPLES * LAG_STEPS
    peak = int(np.abs(fft.ifft(path, steps)).argmax())
    return ((peak + steps // 2) % steps - steps // 2) / (LAG_STEPS * SOUND_RATE)


def _likeness(phases: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """(moment, path)."""
    chance = np.abs(phases) ** 2 @ np.abs(paths.T) ** 2
    return np.abs(phases @ paths.conj().T) / np.sqrt(chance + TINY_POWER)


def _unit(paths: np.ndarray) -> np.ndarray:
    return paths / (np.linalg.norm(paths, axis=-1, keepdims=True) + TINY_POWER)
