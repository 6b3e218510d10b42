"""What each microphone learns from each other one: the places that both hear, and whose those are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from echocfb.files.debleed.links import Fingerprint, Link, find_links, source_by_room
from echocfb.files.debleed.owners import OTHER, OWN, SAME_LAG_S, THIRD, UNCLEAR, find_owners
from echocfb.files.debleed.places import NOWHERE, Place, find_places
from echocfb.files.debleed.spectra import (
    FRAME_S,
    MOMENT_S,
    TINY_POWER,
    by_moment,
    in_time_of,
    joined,
    sections,
)

HIDDEN_MOMENTS = 2  # on either side of a word, in which a louder voice may hide the next


@dataclass(frozen=True)
class Pair:
    """Another microphone, as this one sees it. The last three are by place."""

    link: Link
    heard: np.ndarray  # (moment, 2): the numbers of the places that sound, or NOWHERE
    lags_s: np.ndarray  # by how much this microphone has it later, beyond the link
    gains_db: np.ndarray  # by band, this microphone over the other
    owners: np.ndarray  # OWN, OTHER, THIRD or UNCLEAR

    @property
    def is_telling(self) -> bool:
        """A safety copy and its track, for one, tell no place from another."""
        return bool(np.any(self.owners != UNCLEAR))

    def sounding(self, *owners: int) -> np.ndarray:
        """By moment, a place of these owners that sounds, or NOWHERE."""
        chosen = np.where(np.append(np.isin(self.owners, owners), False)[self.heard], self.heard, NOWHERE)
        return np.where(chosen[:, 0] == NOWHERE, chosen[:, 1], chosen[:, 0])

    def hears(self, *owners: int) -> np.ndarray:
        return self.sounding(*owners) != NOWHERE


def find_pairs(
    fingerprints: Sequence[Fingerprint], powers: Sequence[np.ndarray]
) -> tuple[list[dict[int, Pair]], set[tuple[int, int]]]:
    """For each microphone, those that it shares sound with, by index. And which are copies of each other."""
    pairs: list[dict[int, Pair]] = [{} for _ in fingerprints]
    copies = set()
    for one, other in combinations(range(len(fingerprints)), 2):
        if not (links := find_links(fingerprints[one], fingerprints[other])):
            continue
        there, back = links
        pair, is_copy = _pair(fingerprints[one], fingerprints[other], there, powers[one], powers[other])
        heard = in_time_of(back, len(by_moment(powers[other])), pair.heard, MOMENT_S, NOWHERE)
        pairs[one][other] = pair
        pairs[other][one] = Pair(back, heard, -pair.lags_s, -pair.gains_db, -pair.owners)
        if is_copy:
            copies |= {(one, other), (other, one)}
    return _without_third_talkers(pairs), copies


def _pair(
    one: Fingerprint, other: Fingerprint, link: Link, own: np.ndarray, others: np.ndarray
) -> tuple[Pair, bool]:
    places, heard = find_places(sections(one, other, link))
    lags_s = [_clock_lag_s(place, link) for place in places]

    @cache
    def by_room(number: int) -> int | None:
        return source_by_room(one, other, places[number].times_s, lags_s[number])

    owners = find_owners(places, lags_s, by_room) if places else np.zeros(0, int)
    sides = by_moment(own), by_moment(in_time_of(link, len(own), others, FRAME_S))
    ratios_db = 10 * np.log10((sides[0] + TINY_POWER) / (sides[1] + TINY_POWER))
    gains_db = np.array([np.median(ratios_db[place.moments], axis=0) for place in places])
    pair = Pair(link, heard, np.array([place.lag_s for place in places]), gains_db, owners)
    # In a copy, every talker has one lag, and no room lies between.
    if not places or pair.is_telling or np.ptp(pair.lags_s) > SAME_LAG_S:
        return pair, False
    return pair, by_room(int(np.argmax([len(place.moments) for place in places]))) is None


def _clock_lag_s(place: Place, link: Link) -> float:
    lags_s = place.times_s - link.others_time_s(place.times_s)
    return place.lag_s + float(np.median(np.nan_to_num(lags_s)))


def _without_third_talkers(pairs: list[dict[int, Pair]]) -> list[dict[int, Pair]]:
    """To a pair, a third talker is unclear or the nearer one's. Their own microphone tells otherwise."""
    is_bleed = {}
    for one, its in enumerate(pairs):
        hears_other = [pair.hears(OTHER) for pair in its.values()]
        may_hear_own = [joined(pair.hears(OWN, UNCLEAR), HIDDEN_MOMENTS) for pair in its.values()]
        is_other, is_other_alone = (
            np.any(hears_other, axis=0),
            np.any(np.greater(hears_other, may_hear_own), axis=0),
        )
        for other, pair in its.items():
            alone, shared, rest = (
                np.bincount(pair.heard[:, 0] + 1, moments, len(pair.owners) + 1)[1:]
                for moments in (is_other_alone, is_other & ~is_other_alone, ~is_other)
            )
            # Moments in which two talk say nothing new, so they count for what this pair found.
            is_bleed[one, other] = alone > rest + shared * (pair.owners == OWN)
    resolved = [dict(its) for its in pairs]
    for one, other in is_bleed:
        if (pair := pairs[one][other]).is_telling:
            is_third = np.where(pair.owners == OTHER, is_bleed[other, one], is_bleed[one, other])
            resolved[one][other] = replace(pair, owners=np.where(is_third, THIRD, pair.owners))
    return resolved
