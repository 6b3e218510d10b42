"""Turns a section's coarse matches into passages: stretches at one lag, which the engine has confirmed."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from echocfb.files.alignment.direction import (
    LEAST_SIGHTINGS,
    Direction,
    find_direction,
    sounding_spans,
    trial_spans,
)
from echocfb.files.alignment.likeness import WINDOW_FRAMES, WINDOW_S, likeness_at, read_windows
from echocfb.files.alignment.listening import Arrival, Listener, Span, merged
from echocfb.files.alignment.search import DELAY_FRAMES, Match
from echocfb.files.alignment.sketch import HOP_S, SKETCH_RATE, Sketch
from echocfb.limits import MAX_DELAY_MS

ZERO_LAG_S = 0.0003  # the error of a measured lag
LONGEST_LAG_S = MAX_DELAY_MS / 1000 + ZERO_LAG_S
ABSORBED_LAG_S = -0.005  # the engine's lookahead takes a reference this late
LATEST_CROSSTALK_S = -0.32  # of recorders that were started together
SAME_PATH_FRAMES = 2
JUDGED_ARRIVALS, SIDELOBE_S = 4, 0.0015
SAME_ARRIVAL_S, REMEMBERED_S = 0.001, 100
DRIFTING_S = 0.0004  # in a section: over 10 ppm
LEAST_TURNS, TWO_TALKERS_DB = 4, 10.0
UNHEARD_WINDOWS, LOUD_SHARE = 2, 0.1
# A second loudspeaker, before the loudest: what calls for a trial, its length, and what that has to gain.
EARLIER_FRAMES, EARLIER_WINDOWS, EARLIER_LIKENESS = 4, 6, 2.5
EARLIER_TRIAL_WINDOWS, EARLIER_GAIN_DB = 12, 2.0


@dataclass(frozen=True)
class Passage:
    """Lags are from the reference to the microphone, in seconds. It has an echo, crosstalk, or both."""

    matches: Sequence[Match]
    lag_s: float | None  # of the strongest echo, at the start
    last_lag_s: float  # and at the end
    echo_range_s: Span  # the earliest and the latest of the echo's arrivals
    drift_s: float  # by how much that lag grew in the section
    crosstalk_s: float | None  # the latest arrival that is the local voice, reaching the reference
    crosstalk_spans: Sequence[Span]
    is_reversed: bool  # the crosstalk has been through a room, as if the inputs were swapped

    @property
    def is_drifting(self) -> bool:
        return abs(self.drift_s) > DRIFTING_S

    @property
    def is_shrinking(self) -> bool:
        return self.drift_s < -DRIFTING_S

    @property
    def start_s(self) -> float:
        return self.matches[0].start * HOP_S

    @property
    def end_s(self) -> float:
        return self.matches[-1].start * HOP_S + WINDOW_S


@dataclass
class SoundPath:
    matches: list[Match] = field(default_factory=list)
    arrivals: list[Arrival] = field(default_factory=list)

    @property
    def lag(self) -> int:
        return self.matches[len(self.matches) // 2].lag


def is_followable(lag_s: float) -> bool:
    """By a stream, with no shift."""
    return -ZERO_LAG_S <= lag_s <= LONGEST_LAG_S


class PassageFinder:
    """Give it the sections in order. Each is judged on its own evidence, as far as that goes."""

    def __init__(self, mic: Sketch, reference: Sketch) -> None:
        self._mic, self._reference, self._listener = mic, reference, Listener(mic, reference)
        self._judged: list[tuple[Arrival, Direction]] = []

    def passages(self, matches: Sequence[Match]) -> list[Passage]:
        paths = confirmed_paths(self._listener, matches)
        everything = [arrival for path in paths for arrival in path.arrivals]
        confirmed = sorted((match, index) for index, p in enumerate(paths) for match in p.matches)
        verdicts = [[self._judge(arrival, path, everything) for arrival in path.arrivals] for path in paths]
        passages = []
        for index, run in itertools.groupby(confirmed, lambda entry: entry[1]):
            passages.append(self._passage([match for match, _ in run], paths[index], verdicts[index]))
        return passages

    def _judge(self, arrival: Arrival, path: SoundPath, everything: list[Arrival]) -> Direction | None:
        """None for an echo, and for crosstalk the direction that was found."""
        rivals = [
            other for other in everything if SAME_ARRIVAL_S < other.lag_s - arrival.lag_s < LONGEST_LAG_S
        ]
        remembered = self._remembered(arrival)
        is_ordinary = ZERO_LAG_S < arrival.lag_s <= LONGEST_LAG_S
        if is_ordinary and not rivals and not (remembered and remembered.is_backward):
            return None  # as it would be to a stream
        direction = find_direction(self._listener, arrival)
        if (
            direction.is_brief
            and direction.is_backward
            and not (rivals or remembered)
            and self._is_new_piece(arrival)
        ):
            return None  # a short reply in a loopback, on too little evidence against it
        if direction.is_decided:
            self._judged.append((arrival, direction))
        else:
            direction = remembered or direction
        is_mic_first = LATEST_CROSSTALK_S <= arrival.lag_s <= ZERO_LAG_S
        # A close microphone in a lively room can give the wrong direction, so time and turns overrule it.
        is_open = not direction.is_forward and (direction.is_copy or not is_ordinary)
        is_late_copy = direction.is_copy and direction.backward_db > direction.forward_db
        if (
            direction.is_backward
            or (is_mic_first and is_late_copy and arrival.lag_s < -ZERO_LAG_S)
            or ((is_open or is_mic_first) and any(self._converses(arrival, other) for other in rivals))
        ):
            return direction
        if direction.is_forward:
            return None
        is_plausible = is_mic_first or (direction.is_copy and not is_ordinary and self._misses_playback(path))
        return (
            direction
            if is_plausible and self._listener.hears_crosstalk(trial_spans(arrival), arrival.lag_s)
            else None
        )

    def _converses(self, arrival: Arrival, later: Arrival) -> bool:
        """Whether the two take turns as two talkers do, each the louder on their own side.

        Of such a pair only the earlier can have the microphone first. A change of device has fewer turns.
        """
        sightings = sorted((time_s, side) for side, a in enumerate((arrival, later)) for time_s in a.times_s)
        if len(list(itertools.groupby(side for _, side in sightings))) < LEAST_TURNS:
            return False
        own_db, other_db = (self._listener.gain_db(trial_spans(a), a.lag_s) for a in (arrival, later))
        return own_db > other_db + TWO_TALKERS_DB

    def _is_new_piece(self, arrival: Arrival) -> bool:
        """Whether an echo was heard lately, and all at lags that this one could not be the crosstalk of."""
        gaps_s = [echo.lag_s - arrival.lag_s for echo, direction in self._judged if direction.is_forward]
        return bool(gaps_s) and not any(0 < gap_s < LONGEST_LAG_S for gap_s in gaps_s)

    def _remembered(self, arrival: Arrival) -> Direction | None:
        now_s = arrival.times_s[0]
        self._judged = [entry for entry in self._judged if now_s - entry[0].times_s[-1] < REMEMBERED_S]
        alike = (
            d for old, d in reversed(self._judged) if abs(old.lags_s[-1] - arrival.lags_s[0]) < SAME_ARRIVAL_S
        )
        return next(alike, None)

    def _misses_playback(self, path: SoundPath) -> bool:
        """Whether loud playback between the path's matches did not come by it, as an echo would."""
        first, last = path.matches[0].start, path.matches[-1].start
        count, samples = (last - first) // WINDOW_FRAMES + 1, round(WINDOW_S * SKETCH_RATE)
        played = self._reference.sound.read(round((first - path.lag) * HOP_S * SKETCH_RATE), count * samples)
        powers = np.sum(played.reshape(count, -1) ** 2, axis=1)
        is_matched = np.isin(
            first + WINDOW_FRAMES * np.arange(count), [match.start for match in path.matches]
        )
        return bool(
            np.sum(powers[~is_matched] > LOUD_SHARE * np.median(powers[is_matched])) >= UNHEARD_WINDOWS
        )

    def _passage(self, matches: list[Match], path: SoundPath, verdicts: list[Direction | None]) -> Passage:
        judged = list(zip(path.arrivals, verdicts, strict=True))
        # Crosstalk comes before any echo. Where the verdicts disagree, that with more evidence stands.
        latest_s = np.inf if verdicts[0] else path.arrivals[0].lag_s
        crosstalk = [(a, direction) for a, direction in judged if direction and a.lag_s < latest_s]
        crosstalk_s = max((max(arrival.lags_s) for arrival, _ in crosstalk), default=None)
        # What comes before crosstalk is its reflection, whatever its own trial said.
        echoes = [
            a for a, direction in judged if not direction and (crosstalk_s is None or a.lag_s > crosstalk_s)
        ]
        if crosstalk:  # A third talker's two bleeds give a brief peak, which must not crowd the crosstalk.
            echoes[1:] = [arrival for arrival in echoes[1:] if len(arrival.lags_s) >= LEAST_SIGHTINGS]
        lags_s = [lag_s for arrival in echoes for lag_s in arrival.lags_s]
        if echoes and not crosstalk:
            lags_s += self._earlier_loudspeaker(matches, echoes[0])
        heard = [span for arrival, _ in crosstalk for span in sounding_spans(arrival)]
        return Passage(
            matches=matches,
            lag_s=_lag_near(echoes[0], matches[0].start * HOP_S) if echoes else None,
            last_lag_s=_lag_near(echoes[0], matches[-1].start * HOP_S) if echoes else 0.0,
            echo_range_s=(min(lags_s, default=0.0), max(lags_s, default=0.0)),
            drift_s=_lag_near(echoes[0], np.inf) - _lag_near(echoes[0], 0) if echoes else 0.0,
            crosstalk_s=crosstalk_s,
            crosstalk_spans=merged(sorted(heard)),
            is_reversed=any(direction.is_backward for _, direction in crosstalk),
        )

    def _earlier_loudspeaker(self, matches: list[Match], echo: Arrival) -> Iterator[float]:
        """The lag of a weaker echo before this one, if a trial gains by it."""
        if len(matches) < EARLIER_WINDOWS:
            return
        first, lag = matches[0].start, matches[0].lag
        numbers = [(match.start - first) // WINDOW_FRAMES for match in matches]
        lags = range(lag - DELAY_FRAMES + EARLIER_FRAMES, lag - EARLIER_FRAMES + 1)
        windows = read_windows(self._mic, first, numbers[-1] + 1)
        typical = np.median(likeness_at(windows, first, self._reference, lags)[:, numbers], axis=1)
        lag_s = (lags[int(typical.argmax())] - 1) * HOP_S
        if typical.max() < EARLIER_LIKENESS or (is_followable(lag_s) and is_followable(echo.lag_s)):
            return
        spans = merged(_spans(matches[:EARLIER_TRIAL_WINDOWS]))
        with_it, without = (self._listener.cancelled_db(spans, s - HOP_S) for s in (lag_s, echo.lag_s))
        if with_it > without + EARLIER_GAIN_DB:
            yield lag_s


def confirmed_paths(listener: Listener, matches: Sequence[Match]) -> list[SoundPath]:
    """The matches by lag, without those in which the engine's delay estimator finds nothing."""
    paths: list[SoundPath] = []
    for match in matches:
        path = next((p for p in paths if abs(p.matches[-1].lag - match.lag) <= SAME_PATH_FRAMES), None)
        if path is None:
            paths.append(path := SoundPath())
        path.matches.append(match)
    for path in paths:
        for arrival in listener.arrivals(_spans(path.matches), path.lag * HOP_S)[:JUDGED_ARRIVALS]:
            is_sidelobe = any(abs(arrival.lag_s - other.lag_s) < SIDELOBE_S for other in path.arrivals)
            if not (is_sidelobe and len(arrival.lags_s) < LEAST_SIGHTINGS / 2):
                path.arrivals.append(arrival)
    return [path for path in paths if path.arrivals]


def _spans(matches: Sequence[Match]) -> list[Span]:
    return [(match.start * HOP_S, match.start * HOP_S + WINDOW_S) for match in matches]


def _lag_near(arrival: Arrival, time_s: float) -> float:
    """Over a second of sightings, since the first ones are rough."""
    first = min(int(np.searchsorted(arrival.times_s, time_s)), max(len(arrival.lags_s) - 8, 0))
    return float(np.median(arrival.lags_s[first : first + 8]))
