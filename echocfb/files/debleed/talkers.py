"""Who talks when, whatever the gains of the microphones.

The ratio of two microphones' levels is highest when the one's owner talks, and lowest when the other's does.
A gain moves both alike. Those ratios say how much of each voice to expect in each other microphone, and a
person talks when theirs has more than that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from echocfb.engine.observers.judge import PROOF_DB, room_db
from echocfb.files.alignment.arrivals import Arrival
from echocfb.files.alignment.evidence import measure_direction
from echocfb.files.alignment.fingerprint import CHUNK_FRAMES, HOP_S, Fingerprint, band_powers, chunks
from echocfb.files.alignment.likeness import frame_likeness
from echocfb.files.debleed.links import SAME_ROOM_S, Link, find_arrivals, links_between

WIDE_BANDS = 8
MOMENT_FRAMES, ONE_SOUND_LIKENESS = 8, 2.5  # a quarter of a second in which both have the same sound
SOUNDING_SHARE = 1e-3  # of a microphone's mean power
EXTREME_MOMENTS, EXTREME_SHARE = 3, 0.005
# How far one talker's ratios spread, and how far apart those of two are at the least.
ONE_TALKER_DB, TWO_TALKERS_DB = 5.0, 7.0
REVERBERATION_DB, REVERBERATION_FRAMES = 1.5, 24  # a frame; a voice lingers in the microphone that is further
NOISE_SHARE, NOISE_MARGIN = 0.05, 4.0
OWN_VOICE_DB, LARGEST_EXCESS_DB, OWN_BANDS = 4.5, 10.0, 3  # under another voice, only a few bands show it
LEAD_FRAMES, HANGOVER_FRAMES = 4, 10
TINY_POWER = 1e-20


@dataclass(frozen=True)
class Bleed:
    """From another microphone into this one."""

    link: Link
    gains: np.ndarray | None  # of power, by band. None if the other's owner never talks


@dataclass(frozen=True)
class Talker:
    bleeds: Mapping[int, Bleed]  # by the other microphone's index
    is_talking: np.ndarray  # by frame of the fingerprint


def find_talkers(fingerprints: Sequence[Fingerprint]) -> list[Talker]:
    powers = [_wide_powers(fingerprint) for fingerprint in fingerprints]
    bleeds: list[dict[int, Bleed]] = [{} for _ in fingerprints]
    for one, other in combinations(range(len(fingerprints)), 2):
        if not (arrivals := find_arrivals(fingerprints[one], fingerprints[other])):
            continue
        there, back = links_between(fingerprints[one], fingerprints[other], arrivals)
        ratios_db = _ratios_db(fingerprints[one], fingerprints[other], powers[one], powers[other], there)
        if not len(ratios_db):
            continue
        highest_db, lowest_db = _extreme(ratios_db), -_extreme(-ratios_db)
        one_talks = other_talks = True
        if np.mean(highest_db - lowest_db) < TWO_TALKERS_DB:
            one_talks, other_talks = _who_talks(fingerprints[one], fingerprints[other], arrivals)
        bleeds[one][other] = Bleed(there, 10 ** (lowest_db / 10) if other_talks else None)
        bleeds[other][one] = Bleed(back, 10 ** (-highest_db / 10) if one_talks else None)
    return [Talker(its, _is_talking(own, its, powers)) for own, its in zip(powers, bleeds, strict=True)]


def _wide_powers(fingerprint: Fingerprint) -> np.ndarray:
    blocks = (band_powers(chunk) for chunk in chunks(fingerprint.sound, 0))
    wide = [block.reshape(len(block), WIDE_BANDS, -1).sum(axis=2) for block in blocks]
    return np.concatenate([np.zeros((0, WIDE_BANDS), np.float32), *wide])


def _in_time_of(link: Link, frames: int, others: np.ndarray) -> np.ndarray:
    places = np.nan_to_num(link.others_time_s(HOP_S * np.arange(frames)) / HOP_S, nan=-1).round().astype(int)
    return others.take(places, axis=0, mode="clip") * ((places >= 0) & (places < len(others)))[:, None]


def _moments(frames: np.ndarray) -> np.ndarray:
    return np.add.reduceat(frames, np.arange(0, len(frames), MOMENT_FRAMES))


def _ratios_db(
    one: Fingerprint, other: Fingerprint, powers: np.ndarray, others: np.ndarray, link: Link
) -> np.ndarray:
    """(moment, band), of the moments in which both hold the same sound."""
    sides = _moments(powers), _moments(_in_time_of(link, len(powers), others))
    is_one_sound = _likeness(one, other, link, len(powers)) > ONE_SOUND_LIKENESS
    for side in sides:
        is_one_sound &= side.sum(axis=1) > SOUNDING_SHARE * side.sum(axis=1).mean()
    return 10 * np.log10((sides[0] + TINY_POWER) / (sides[1] + TINY_POWER))[is_one_sound]


def _likeness(one: Fingerprint, other: Fingerprint, link: Link, frames: int) -> np.ndarray:
    """By moment."""
    starts = np.arange(0, frames, CHUNK_FRAMES)
    lags = np.nan_to_num(starts - link.others_time_s(HOP_S * starts) / HOP_S).round().astype(int)
    likeness = [
        frame_likeness(one, other, int(start), CHUNK_FRAMES, lag)
        for start, lag in zip(starts, lags, strict=True)
    ]
    return _moments(np.concatenate(likeness)[:frames])


def _extreme(ratios_db: np.ndarray) -> np.ndarray:
    """By band, the usual ratio of the talker with the highest, however little they say."""
    means_db = ratios_db.mean(axis=1)
    rank = min(max(EXTREME_MOMENTS, round(EXTREME_SHARE * len(means_db))), len(means_db))
    return np.median(ratios_db[means_db > np.sort(means_db)[-rank] - ONE_TALKER_DB], axis=0)


def _who_talks(one: Fingerprint, other: Fingerprint, arrivals: list[Arrival]) -> tuple[bool, bool]:
    """Of two microphones that share one voice alone. If in doubt, it is kept in both."""
    arrival = max(arrivals, key=lambda arrival: len(arrival.lags_s))
    if abs(forward_db := room_db(measure_direction(one, other, arrival))) > PROOF_DB:
        return forward_db < 0, forward_db > 0
    # So small a lag means one recorder, and then the voice is its owner's where it comes first.
    if HOP_S / 100 < abs(arrival.lag_s) < SAME_ROOM_S / 2:
        return arrival.lag_s < 0, arrival.lag_s > 0
    return True, True


def _is_talking(own: np.ndarray, bleeds: Mapping[int, Bleed], powers: Sequence[np.ndarray]) -> np.ndarray:
    recorded = own[own.any(axis=1)]
    if not len(recorded):
        return np.zeros(len(own), bool)
    others = np.zeros_like(own)
    for index, bleed in bleeds.items():
        if bleed.gains is not None:
            others += bleed.gains * _in_time_of(bleed.link, len(own), powers[index])
    expected = others.copy()
    expected[:-1] = np.maximum(others[:-1], others[1:])  # the two are lined up to a frame
    for age in range(1, REVERBERATION_FRAMES):
        np.maximum(
            expected[age:], others[:-age] * 10 ** (-REVERBERATION_DB * (age - 1) / 10), out=expected[age:]
        )
    expected += NOISE_MARGIN * np.quantile(recorded, NOISE_SHARE, axis=0) + TINY_POWER
    excess_db = np.minimum(10 * np.log10(np.maximum(own / expected, 1)), LARGEST_EXCESS_DB)
    is_heard = np.sort(excess_db)[:, -OWN_BANDS:].mean(axis=1) > OWN_VOICE_DB
    return widened(is_heard, LEAD_FRAMES, HANGOVER_FRAMES)


def widened(flags: np.ndarray, before: int, after: int) -> np.ndarray:
    return np.convolve(np.append(flags, False), np.ones(before + 1 + after))[before : before + len(flags)] > 0
