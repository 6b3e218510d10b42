"""Another talker's microphone, made into a channel of this one's reference."""

import numpy as np

from echocfb.files.debleed.owners import OTHER, OWN, SAME_LAG_S
from echocfb.files.debleed.pairs import Pair
from echocfb.files.debleed.places import NOWHERE, SAME_LEVEL_DB
from echocfb.files.debleed.spectra import FRAME_S, MOMENT_FRAMES, MOMENT_S
from echocfb.files.debleed.talkers import Bleed
from echocfb.files.resampling import resampled
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape

# The filters start this late, or the engine would meet one's own voice as crosstalk and gate the reference.
DELAY_S = 0.04
LEAD_S = 0.015  # a voice may begin this long before its strongest peak


class Voice:
    """It comes just before its bleed and is as loud, and is muted unless its owner is heard to talk.

    Delay and gain follow the talker's place, so the filters see no step in the gain or latency of a track.
    """

    def __init__(self, bleed: Bleed, other: Blocks, its_rate: int, rate: int) -> None:
        pair, self._rate = bleed.pair, rate
        gains_db = _followed(bleed.places, np.median(pair.gains_db, axis=1), SAME_LEVEL_DB)
        self._gains = np.repeat(10 ** (gains_db / 20), MOMENT_FRAMES).astype(np.float32) * bleed.is_on
        delays_s = _followed(bleed.places, pair.lags_s, SAME_LAG_S) - _lead_s(pair) - DELAY_S
        steps = [(at * MOMENT_S - DELAY_S, delays_s[at]) for at in 1 + np.flatnonzero(np.diff(delays_s))]
        mono = (block.mean(axis=1, keepdims=True) for block in other)
        tape = Tape(resampled(mono, round(its_rate * pair.link.speed, 4), rate), 1)
        self._lined_up = pair.link.lined_up(tape, rate, [(-np.inf, delays_s[0]), *steps])

    def read(self, start: int, frames: int) -> np.ndarray:
        gains = at_times(self._gains, np.arange(start, start + frames) / self._rate + DELAY_S)
        return (self._lined_up.read(start, frames)[:, 0] * gains).astype(np.float32)


def at_times(by_frame: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    frames = np.clip(times_s / FRAME_S, -1, len(by_frame))
    first = int(max(frames.min(), 0))
    near = by_frame[first : int(frames.max()) + 2]
    return np.interp(frames, np.arange(first - 1, first + len(near) + 1), np.pad(near, 1))


def _followed(places: np.ndarray, by_place: np.ndarray, tolerance: float) -> np.ndarray:
    """By moment. It holds still through errors of measurement, which would only upset the filters."""
    values = np.empty(len(places))
    held = by_place[places[places != NOWHERE][0]]
    for moment, place in enumerate(places):
        if place != NOWHERE and abs(by_place[place] - held) > tolerance:
            held = by_place[place]
        values[moment] = held
    return values


def _lead_s(pair: Pair) -> float:
    """The filters start between the two talkers' lags, since they cannot cancel what they do not reach."""
    places = pair.sounding(OWN, OTHER)
    places = places[places != NOWHERE]
    is_handover = np.diff(pair.owners[places]) != 0
    gaps_s = np.abs(np.diff(pair.lags_s[places]))[is_handover]
    return min(LEAD_S, float(np.median(gaps_s)) / 2) if len(gaps_s) else LEAD_S
