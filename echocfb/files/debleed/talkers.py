"""When each microphone holds another's voice, and when it may hold its owner's.

Only a place that is known to be another's calls for removal. Levels can only protect: what is more than those
places explain is taken for the owner's voice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from echocfb.files.debleed.links import Fingerprint, Link
from echocfb.files.debleed.owners import OTHER, OWN, UNCLEAR
from echocfb.files.debleed.pairs import HIDDEN_MOMENTS, Pair, find_pairs
from echocfb.files.debleed.places import NOWHERE
from echocfb.files.debleed.spectra import (
    FRAME_S,
    MOMENT_FRAMES,
    band_powers,
    in_time_of,
    joined,
    noise_power,
    widened,
)

GAP_MOMENTS = 4  # a place is taken to go on this long through sounds that are too faint to show one
REVERBERATION_DB, REVERBERATION_FRAMES = 1.5, 24  # a frame; a voice lingers in the microphone that is further
OWN_VOICE_DB, LARGEST_EXCESS_DB, OWN_BANDS = 4.5, 10.0, 3  # under another voice, only a few bands show it
LEAD_FRAMES, HANGOVER_FRAMES, END_FRAMES = 4, 10, 6


@dataclass(frozen=True)
class Bleed:
    """From another microphone into this one."""

    pair: Pair
    places: np.ndarray  # by moment, where its owner talks from, or NOWHERE
    is_on: np.ndarray  # by frame


@dataclass(frozen=True)
class Talker:
    links: Mapping[int, Link]  # to the microphones that share sound with this one, by index
    copies: Sequence[int]
    bleeds: Mapping[int, Bleed]
    # By frame:
    is_talking: np.ndarray  # or may be
    is_confirmed: np.ndarray  # most other microphones bear out that it is the owner, and none denies it
    is_unheard: np.ndarray  # another recorder is not running


def find_talkers(fingerprints: Sequence[Fingerprint]) -> list[Talker]:
    powers = [band_powers(fingerprint) for fingerprint in fingerprints]
    pairs, copies = find_pairs(fingerprints, powers)
    talkers = [
        _talker(powers[one], powers, its, [other for other in its if (one, other) in copies])
        for one, its in enumerate(pairs)
    ]
    for talker in talkers:  # a place tells moments, and the owner's own microphone tells frames
        for index, bleed in talker.bleeds.items():
            bleed.is_on[:] &= in_time_of(
                bleed.pair.link, len(bleed.is_on), talkers[index].is_talking, FRAME_S
            )
    return talkers


def _talker(
    own: np.ndarray, powers: Sequence[np.ndarray], pairs: Mapping[int, Pair], copies: Sequence[int]
) -> Talker:
    telling = {index: pair for index, pair in pairs.items() if pair.is_telling}
    votes, is_unclear = np.zeros(len(own) // MOMENT_FRAMES), np.zeros(len(own) // MOMENT_FRAMES, bool)
    for pair in telling.values():
        votes += joined(pair.hears(OWN, UNCLEAR), HIDDEN_MOMENTS)
        is_unclear |= pair.hears(UNCLEAR)
    # A talker is heard against every other microphone, and one pair alone may confuse two places.
    may_be_own = 2 * votes + joined(is_unclear, HIDDEN_MOMENTS) > len(telling)
    is_unclear &= may_be_own
    bleeds = {}
    for index, pair in telling.items():
        if (places := _others_places(pair, is_unclear)).max() != NOWHERE:
            bleeds[index] = Bleed(pair, places, np.repeat(places != NOWHERE, MOMENT_FRAMES))
    # The ends of a turn are left to the levels, which are finer.
    is_heard = ~widened(~np.repeat(may_be_own, MOMENT_FRAMES), END_FRAMES, END_FRAMES)
    is_unexplained = _is_unexplained(own, bleeds, powers)
    is_talking = widened(is_heard | is_unexplained, LEAD_FRAMES, HANGOVER_FRAMES)
    links = {index: pair.link for index, pair in pairs.items()}
    is_unheard = np.zeros(len(own), bool)
    for index, link in links.items():
        is_unheard |= ~in_time_of(link, len(own), np.ones(len(powers[index]), bool), FRAME_S)
    is_confirmed = np.full(len(own), len(pairs) == len(powers) - 1)
    confirmations = np.zeros(len(own), int)
    for index, pair in telling.items():
        reaches = _reaches(pair, own, powers[index])
        confirmations += (confirms := _confirmed_by(pair, is_unexplained & reaches))
        # Another voice may hide the owner's from some. One that is muted or in doubt may be the talker's.
        is_confirmed &= confirms | (reaches & ~np.repeat(pair.hears(UNCLEAR), MOMENT_FRAMES))
    is_confirmed &= 2 * confirmations > len(telling)
    is_confirmed = widened(is_confirmed, LEAD_FRAMES, 0)  # a word begins too faintly to show
    return Talker(links, copies, bleeds, is_talking, is_confirmed, is_unheard)


def _confirmed_by(pair: Pair, fits_owner: np.ndarray) -> np.ndarray:
    """By frame: while the owner's place is heard, and beside that as long as the levels fit it."""
    is_heard = joined(pair.hears(OWN), HIDDEN_MOMENTS)
    is_open = is_heard | (pair.heard[:, 0] == NOWHERE)
    is_beside = ndimage.binary_dilation(is_heard, iterations=GAP_MOMENTS, mask=is_open)
    is_word = np.repeat(is_beside, MOMENT_FRAMES) & fits_owner
    return np.repeat(is_heard, MOMENT_FRAMES) | widened(is_word, 0, END_FRAMES)


def _reaches(pair: Pair, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By frame, whether the other microphone has what the owner's voice would give. A muted one has not."""
    gains = np.repeat(10 ** (pair.gains_db[_nearest(pair.sounding(OWN))] / 10), MOMENT_FRAMES, axis=0)
    due = np.sum((own - noise_power(own)) / gains, axis=1)
    found = in_time_of(pair.link, len(own), others, FRAME_S).sum(axis=1)
    return due < found * 10 ** (LARGEST_EXCESS_DB / 10)


def _others_places(pair: Pair, is_unclear: np.ndarray) -> np.ndarray:
    places = pair.sounding(OTHER)
    is_near = widened(places != NOWHERE, GAP_MOMENTS, GAP_MOMENTS)
    return np.where(is_near & ~is_unclear, _nearest(places), NOWHERE)


def _nearest(places: np.ndarray) -> np.ndarray:
    """Each moment that has none takes the place of the nearest that has."""
    nearest = ndimage.distance_transform_edt(places == NOWHERE, return_distances=False, return_indices=True)
    return places[nearest[0]]


def _is_unexplained(own: np.ndarray, bleeds: Mapping[int, Bleed], powers: Sequence[np.ndarray]) -> np.ndarray:
    others = np.zeros_like(own)
    for index, bleed in bleeds.items():
        gains = np.pad(10 ** (bleed.pair.gains_db / 10), ((0, 1), (0, 0)))[bleed.places]
        others += np.repeat(gains, MOMENT_FRAMES, axis=0) * in_time_of(
            bleed.pair.link, len(own), powers[index], FRAME_S
        )
    expected = others.copy()
    expected[:-1] = np.maximum(others[:-1], others[1:])  # the two are lined up to a frame
    for age in range(1, REVERBERATION_FRAMES):
        np.maximum(
            expected[age:], others[:-age] * 10 ** (-REVERBERATION_DB * (age - 1) / 10), out=expected[age:]
        )
    expected += noise_power(own)
    excess_db = np.minimum(10 * np.log10(np.maximum(own / expected, 1)), LARGEST_EXCESS_DB)
    return np.sort(excess_db)[:, -OWN_BANDS:].mean(axis=1) > OWN_VOICE_DB
