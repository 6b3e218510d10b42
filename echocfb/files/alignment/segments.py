"""Turns coarse matches into segments: stretches at one lag, each judged an echo or a voice to be kept."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from echocfb.engine.observers.judge import (
    ECHO,
    LOCAL_VOICE,
    LONGEST_DELAY_S,
    PROOF_DB,
    SAME_TIME_S,
    Evidence,
    reference_is_first,
    room_db,
    verdict,
)
from echocfb.files.alignment.arrivals import SAME_LAG_S, WANDER, Arrival, SoundPath, find_paths
from echocfb.files.alignment.evidence import Turns, count_turns, measure_direction, pooled, sounding_spans
from echocfb.files.alignment.fingerprint import BANDS, HOP_S, Fingerprint
from echocfb.files.alignment.likeness import WINDOW_FRAMES, WINDOW_S, likeness_at
from echocfb.files.alignment.search import CHANCE, DELAY_FRAMES, OVERLAP_FRAMES, SECTION_FRAMES, Match
from echocfb.files.spans import Span, merged

BESIDE_S = 45  # the next section begins within this
OTHER_PATH_FRAMES = 4  # a match is still alike this far from its lag
LEAST_WINDOWS = 4  # that show a second path
EQUAL_SHARE = 0.8  # of the likeness, that the next period of a metronome has


@dataclass(frozen=True)
class Segment:
    """Lags are from the reference to the microphone, in seconds. It has an echo, crosstalk, or both."""

    matches: Sequence[Match]
    lag_s: float | None  # of the strongest echo, at the start
    last_lag_s: float  # and at the end
    echo_range_s: Span  # the earliest and the latest of the echo's arrivals
    drift_s: float  # by how much that lag grew in the section
    crosstalk_range_s: Span | None  # and of the arrivals that are not shown to be an echo
    crosstalk_spans: Sequence[Span]
    is_undecided: bool  # nor is it shown to be the local voice
    is_reversed: bool  # it has been through a room to the reference, as if the inputs were swapped

    @property
    def crosstalk_s(self) -> float | None:
        """The latest, which is the nearest to any echo."""
        return self.crosstalk_range_s[1] if self.crosstalk_range_s else None

    @property
    def start_s(self) -> float:
        return self.matches[0].start * HOP_S

    @property
    def end_s(self) -> float:
        return self.matches[-1].start * HOP_S + WINDOW_S


def is_followable(lag_s: float) -> bool:
    """By a stream, with no shift."""
    return -SAME_TIME_S <= lag_s <= LONGEST_DELAY_S


def sections(matches: Sequence[Match]) -> Iterator[list[Match]]:
    for _, section in itertools.groupby(matches, lambda match: match.start // SECTION_FRAMES):
        yield list(section)


class SegmentFinder:
    """Give it the matches in order, as many at a time as are known."""

    def __init__(self, mic: Fingerprint, reference: Fingerprint) -> None:
        self._mic, self._reference = mic, reference
        self._last_matches: list[Match] = []
        self._turns: list[tuple[float, float, Turns]] = []  # of each arrival so far, with its time and lag
        self._echo: Segment | None = None  # the last one

    def segments(self, matches: list[Match]) -> list[Segment]:
        parts = [self._last_matches, *sections(matches)]
        self._last_matches, found = parts[-1], []
        for number in range(1, len(parts)):
            around = [match for part in parts[number - 1 : number + 2] for match in part]
            for path in find_paths(self._mic, self._reference, parts[number]):
                found.append((path.matches, path.arrivals + self._earlier_arrivals(path.matches, around)))
                self._note_turns(path, around)
        evidence = [list(map(self._evidence, arrivals)) for _, arrivals in found]
        in_order = sorted((match, index) for index, (its, _) in enumerate(found) for match in its)
        segments = []
        for index, run in itertools.groupby(in_order, lambda entry: entry[1]):
            segment = self._segment([match for match, _ in run], found[index][1], evidence[index])
            if not self._is_heard_unshifted(segment):
                segments.append(segment)
                self._echo = self._echo if segment.lag_s is None else segment
        return segments

    def _note_turns(self, path: SoundPath, around: list[Match]) -> None:
        self._turns += [(its.times_s[0], its.lag_s, count_turns(path, its, around)) for its in path.arrivals]

    def _evidence(self, arrival: Arrival) -> Evidence:
        """A path's turns are counted over the sections beside it, or else in the nearest that has any."""
        same = [
            (apart_s, turns)
            for time_s, lag_s, turns in self._turns
            if abs(lag_s - arrival.lag_s)
            < SAME_LAG_S + WANDER * min(apart_s := abs(time_s - arrival.times_s[0]), BESIDE_S)
        ]
        nearest_s = min((apart_s for apart_s, turns in same if turns.unheard or turns.own), default=0)
        turns = pooled([turns for apart_s, turns in same if apart_s <= max(nearest_s, BESIDE_S)])
        is_plain = turns.unheard <= 1 and reference_is_first(arrival.lag_s)  # no room could outweigh that
        evidence = (
            Evidence(lag_s=arrival.lag_s)
            if is_plain
            else measure_direction(self._mic, self._reference, arrival)
        )
        evidence.unheard_turns, evidence.own_turns = turns.unheard, turns.own
        evidence.has_earlier_path, evidence.has_later_path = turns.has_earlier_path, turns.has_later_path
        return evidence

    def _segment(self, matches: list[Match], arrivals: list[Arrival], evidence: list[Evidence]) -> Segment:
        verdicts = [verdict(its, self._resumes_echo(matches[0])) for its in evidence]
        # Crosstalk comes before any echo. Where the verdicts disagree, that on the commonest arrival stands.
        latest_s = arrivals[0].lag_s if verdicts[0] == ECHO else np.inf
        kept = [a for a, its in zip(arrivals, verdicts, strict=True) if its != ECHO and a.lag_s < latest_s]
        crosstalk_range_s = _range_s(kept)
        echoes = [
            arrival
            for arrival, its in zip(arrivals, verdicts, strict=True)
            if its == ECHO and (not crosstalk_range_s or arrival.lag_s > crosstalk_range_s[1])
        ]
        return Segment(
            matches=matches,
            lag_s=echoes[0].lag_near(matches[0].start * HOP_S) if echoes else None,
            last_lag_s=echoes[0].lag_near(matches[-1].start * HOP_S) if echoes else 0.0,
            echo_range_s=_range_s(echoes) or (0.0, 0.0),
            drift_s=echoes[0].lag_near(np.inf) - echoes[0].lag_near(0) if echoes else 0.0,
            crosstalk_range_s=crosstalk_range_s,
            crosstalk_spans=merged(sorted(span for arrival in kept for span in sounding_spans(arrival))),
            is_undecided=bool(kept) and LOCAL_VOICE not in verdicts,
            is_reversed=bool(kept) and room_db(evidence[0]) < -PROOF_DB,
        )

    def _resumes_echo(self, match: Match) -> bool:
        """Whether the reference goes on from where the last echo left off, after a pause that it lacks."""
        if not self._echo or match.lag <= (last := self._echo.matches[-1]).lag:
            return False
        return abs((match.start - match.lag) - (last.start - last.lag)) <= OVERLAP_FRAMES

    def _is_heard_unshifted(self, segment: Segment) -> bool:
        """Whether an echo that asks for a shift is of playback that the microphone also has without one."""
        if segment.lag_s is None or is_followable(segment.lag_s):
            return False
        lag, last = segment.matches[0].lag, self._echo.matches[-1].lag if self._echo else 0
        lags = range(last - 1, last + 2) if self._echo else range(DELAY_FRAMES)
        # Windows of the reference, which come that much earlier than the microphone's.
        played = [Match(match.start - lag, 0, 0.0) for match in segment.matches]
        backwards = range(-lags[-1], -lags[0] + 1)
        likeness = np.median(_likeness(self._reference, self._mic, played, backwards), axis=1)[::-1]
        other = lags[int(likeness.argmax())]
        is_twin = likeness.max() > EQUAL_SHARE * np.median([match.likeness for match in segment.matches])
        is_second_loudspeaker = abs(other - lag) <= (OTHER_PATH_FRAMES if is_twin else DELAY_FRAMES)
        if is_second_loudspeaker or likeness.max() < CHANCE:
            return False
        return self._correlate([Match(match.start + other, other, 0.0) for match in played])

    def _earlier_arrivals(self, matches: Sequence[Match], around: list[Match]) -> list[Arrival]:
        """Each window has one match, which may hide a weaker loudspeaker before it, or crosstalk."""
        lag = matches[0].lag
        lags = range(lag - DELAY_FRAMES + OTHER_PATH_FRAMES, lag - OTHER_PATH_FRAMES + 1)
        likeness = _likeness(self._mic, self._reference, matches, lags)
        best = int(np.quantile(likeness, 0.75, axis=1).argmax())  # a talker has only some of the windows
        earlier = [
            m._replace(lag=lags[best]) for m, its in zip(matches, likeness[best], strict=True) if its > CHANCE
        ]
        if len(earlier) < LEAST_WINDOWS or not self._correlate(earlier):
            return []
        path = SoundPath(self._mic, self._reference, earlier)
        self._note_turns(path, around)
        return path.arrivals

    def _correlate(self, matches: list[Match]) -> bool:
        return bool(SoundPath(self._mic, self._reference, matches[:LEAST_WINDOWS], context_s=0).arrivals)


def _range_s(arrivals: Sequence[Arrival]) -> Span | None:
    lags_s = [lag_s for arrival in arrivals for lag_s in arrival.lags_s]
    return (min(lags_s), max(lags_s)) if lags_s else None


def _likeness(one: Fingerprint, other: Fingerprint, matches: Sequence[Match], lags: range) -> np.ndarray:
    """(lag, match), for the matches' windows of the one."""
    first = matches[0].start
    numbers = [(match.start - first) // WINDOW_FRAMES for match in matches]
    windows = one.features.read(first, (numbers[-1] + 1) * WINDOW_FRAMES).reshape(-1, WINDOW_FRAMES, BANDS)
    return likeness_at(windows, first, other, lags)[:, numbers]
