"""Which of two microphones a place belongs to, if the evidence says so.

A talker reaches their own microphone both sooner and louder than another talker does. A change of gain moves
only levels and a change of latency only lags, so neither passes for that.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from echocfb.engine.observers.judge import reference_is_first
from echocfb.files.debleed.links import SAME_ROOM_S
from echocfb.files.debleed.places import SAME_LEVEL_DB, Place

OWN, OTHER, UNCLEAR, THIRD = 1, -1, 0, 2  # as the one microphone sees it
SAME_LAG_S = 0.0005
SAME_PATH = 0.7  # the cosine between two, which a step in gain leaves near 1
NEARBY_S = 30  # places further apart in time say less about each other
BRIEF_MOMENTS = 6
CLEAR_RATIO = 2.0  # a place between two others has to be this much nearer to one


class _Rivals(NamedTuple):
    """What the other places say of one."""

    owner: int | None  # None if there is no other talker to compare it with
    # How far another place lies beyond it in lag, over how far its rivals lie behind. That place may be the
    # true owner's. If it is as loud, it may also be the same talker's before a step in latency.
    overtaken: float = 0.0
    is_overtaken_by_rival: bool = False


def find_owners(
    places: Sequence[Place], clock_lags_s: Sequence[float], by_room: Callable[[int], int | None]
) -> np.ndarray:
    """`clock_lags_s` are between the recordings as they came. `by_room` takes a place's number."""
    owners = np.full(len(places), UNCLEAR)
    for number, (rivals, lag_s) in enumerate(zip(_by_rivals(places), clock_lags_s, strict=True)):
        # So small a lag suggests one recorder. Taken as they are, lag and level are weak witnesses.
        first = -int(np.sign(lag_s)) if SAME_LAG_S < abs(lag_s) < SAME_ROOM_S / 2 else UNCLEAR
        louder = int(np.sign(places[number].level_db))
        owner = rivals.owner
        if owner is None:  # A lone talker may also come through a loudspeaker: late, and at any level.
            is_played = reference_is_first(abs(lag_s)) and by_room(number) == -np.sign(lag_s)
            owner = first or (-int(np.sign(lag_s)) if is_played else louder)
        if not owner or (rivals.is_overtaken_by_rival and first == -owner):
            continue
        # The weaker the case, the more is asked of the room. It misleads between distant microphones.
        if rivals.owner is None or (rivals.overtaken > 1 and first != owner) or first == louder == -owner:
            is_proven = by_room(number) == owner
        else:
            is_proven = (owner * (first + louder) > 0 and not rivals.overtaken) or by_room(number) != -owner
        owners[number] = owner if is_proven else UNCLEAR
    return owners


def _by_rivals(places: Sequence[Place]) -> Iterator[_Rivals]:
    lags_s, levels_db = np.array([(place.lag_s, place.level_db) for place in places]).T
    starts_s, ends_s, counts = np.array([(*p.times_s[[0, -1]], len(p.moments)) for p in places]).T
    paths = np.array([place.path for place in places])
    for number, place in enumerate(places):
        apart_s = np.maximum(np.maximum(starts_s - ends_s[number], starts_s[number] - ends_s), 0)
        louder_db, sooner_s = place.level_db - levels_db, lags_s - place.lag_s
        # The furthest rivals are the two owners, and a third talker between them must not hide those.
        weights = counts * louder_db**2 / (1 + (apart_s / NEARBY_S) ** 2)
        is_elsewhere = np.abs(paths @ place.path.conj()) < SAME_PATH
        is_rival = is_elsewhere & (np.abs(louder_db) > SAME_LEVEL_DB)
        verdict = _Rivals(UNCLEAR if is_rival.any() else None)
        for side in (OWN, OTHER):
            # It takes level and lag to speak for a side, and level is enough to speak against it.
            is_for = is_rival & (side * louder_db > 0) & (side * sooner_s > SAME_LAG_S)
            is_against = is_rival & (side * louder_db < 0)
            for_db, against_db = (
                np.average(np.abs(louder_db), weights=weights * some) * _trust(counts[some].sum())
                if some.any()
                else 0
                for some in (is_for, is_against)
            )
            if for_db > CLEAR_RATIO * against_db:
                beyond = -side * sooner_s * (np.abs(sooner_s) > SAME_LAG_S) / np.abs(sooner_s[is_for]).max()
                verdict = _Rivals(side, max(beyond.max(), 0), bool(np.any(beyond[is_rival] > 1)))
        yield verdict


def _trust(moments: int) -> float:
    """A cough right into a microphone is no talker's place."""
    return moments / (moments + BRIEF_MOMENTS)
