"""The map from the microphone's time to the reference's, in pieces that the engine can follow."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from echocfb.engine.observers.judge import BUFFERED_S, LONGEST_DELAY_S, SAME_TIME_S
from echocfb.files.alignment.fingerprint import HOP_S, HOP_SAMPLES, Fingerprint
from echocfb.files.alignment.likeness import WINDOW_S, frame_likeness
from echocfb.files.alignment.segments import Segment

HEADROOM_S = 0.06  # the lag after a shift, unless there is a reason for another
DRIFT_ROOM_S = 0.02  # the engine corrects a shrinking lag by giving up delay, so it needs some left
DRIFTING_S = 0.0004  # in a section: over 10 ppm
LATEST_S = -0.32  # of a reference whose recorder was started with the microphone's
STEP_S = 0.07  # the engine finds a smaller change of the lag at once
CUT_MARGIN_S = 0.04  # playback that is missing costs more than playback that is extra
LONGEST_CUT_SEARCH_S, UNCLEAR_LIKENESS = 60, 0.5
SOUNDING_SHARE = 0.1  # of the loudest frame's amplitude


@dataclass(frozen=True)
class Piece:
    """From `start_s` to `end_s` of the microphone, the engine is fed the reference `shift_s` late.

    Between pieces it is fed silence: nothing was recorded there.
    """

    start_s: float
    end_s: float
    shift_s: float
    lag_s: float | None = None  # of the echo, when first heard
    is_continued: bool = False  # only the shift changes here, and the recordings run on


class Held(NamedTuple):
    """A stretch of the microphone that holds the reference at this lag."""

    start_s: float
    end_s: float
    lag_s: float


class TimeMap:
    """Give it the segments in order."""

    def __init__(self, mic: Fingerprint, reference: Fingerprint) -> None:
        self.pieces = [Piece(-np.inf, np.inf, 0.0)]
        self._mic, self._reference = mic, reference
        self._last: Segment | None = None
        self._last_echo: Segment | None = None
        self._opening: list[Segment] = []  # those before the first echo
        self._is_in_step = True

    def add(self, segments: list[Segment], fixed_until_s: float) -> None:
        """What is before `fixed_until_s` has been cancelled already."""
        # What a recorder missed stays missing, whereas a change of device leaves the lag within reach.
        for lag_s in [segment.lag_s for segment in segments if segment.lag_s is not None][-1:]:
            self._is_in_step = LATEST_S <= lag_s <= LONGEST_DELAY_S
        for index, segment in enumerate(segments):
            if segment.crosstalk_s is None:
                its_s = _crosstalk_beside(segment, segments[max(index - 2, 0) : index + 3])
                segment = segment if its_s is None else replace(segment, crosstalk_range_s=(its_s, its_s))
            self._follow(segment, fixed_until_s)
            self._last = segment
            if not self._last_echo and fixed_until_s <= 0:
                self._opening.append(segment)
            if segment.lag_s is not None:
                self._last_echo = segment
                if self.pieces[-1].lag_s is None:
                    self.pieces[-1] = replace(self.pieces[-1], lag_s=segment.lag_s)

    def _follow(self, segment: Segment, fixed_until_s: float) -> None:
        piece, echo = self.pieces[-1], self._last_echo
        has_stepped = False
        if echo and segment.lag_s is not None:
            has_stepped = not echo.echo_range_s[0] - STEP_S < segment.lag_s < echo.echo_range_s[1] + STEP_S
        shift_s = next(shift_s for shift_s in self._shifts(segment, has_stepped) if shift_s is not None)
        if shift_s == piece.shift_s:
            return
        fits_opening = not echo and all(_if_fits(its, shift_s) is not None for its in self._opening)
        if fits_opening and len(self.pieces) == 1 and fixed_until_s <= 0:
            self.pieces[-1] = replace(piece, shift_s=shift_s)
            return
        is_continued = bool(echo and segment.lag_s is not None and not has_stepped)
        if self._last is None:
            end_s = start_s = fixed_until_s
        elif is_continued:  # where the recent past holds an echo to relearn from
            end_s = start_s = min(self._last.end_s, segment.start_s)
        else:
            before, after = _held(self._last, self._last.last_lag_s), _held(segment, segment.lag_s)
            heard_until_s, heard_from_s = cut_between(self._mic, self._reference, before, after)
            start_s = heard_from_s - _seen_lag_s(segment, shift_s)
            end_s = min(heard_until_s - _seen_lag_s(self._last, piece.shift_s), start_s)
            margin_s = min(CUT_MARGIN_S, (start_s - end_s) / 2)
            end_s, start_s = end_s + margin_s, start_s - margin_s
        earliest_s = max(fixed_until_s, piece.start_s)
        self.pieces[-1] = replace(piece, end_s=max(end_s, earliest_s))
        self.pieces.append(Piece(max(start_s, earliest_s), np.inf, shift_s, is_continued=is_continued))

    def _shifts(self, segment: Segment, has_stepped: bool) -> list[float | None]:
        """In order of preference, with None for those that do not fit."""
        shift_s, echo, crosstalk_s = self.pieces[-1].shift_s, self._last_echo, segment.crosstalk_s
        if segment.lag_s is None:
            assert crosstalk_s is not None
            return [_if_fits(segment, shift_s), _if_fits(segment, 0.0), crosstalk_s + HEADROOM_S]
        earliest_s, latest_s = segment.echo_range_s
        usual_s = earliest_s - min(HEADROOM_S, (LONGEST_DELAY_S - latest_s + earliest_s) / 2)
        if crosstalk_s is not None:
            usual_s = max(usual_s, (crosstalk_s + earliest_s) / 2)
        if has_stepped and echo:
            # Recorders that stay in step are left as a stream would get them.
            unshifted = _if_fits(segment, 0.0) if self._is_in_step else None
            # Otherwise the shift takes the whole step, and the engine sees none.
            return [unshifted, _if_fits(segment, shift_s + segment.lag_s - echo.last_lag_s), usual_s]
        if self._last is None and not self._is_in_step:
            return [usual_s]
        # A lag on the move is centred, which puts the next shift as far off as can be.
        centred = (
            _if_fits(segment, (earliest_s + latest_s - LONGEST_DELAY_S) / 2)
            if echo and abs(segment.drift_s) > DRIFTING_S
            else None
        )
        return [_if_fits(segment, shift_s), _if_fits(segment, 0.0), centred, usual_s]


def cut_between(mic: Fingerprint, reference: Fingerprint, before: Held, after: Held) -> tuple[float, float]:
    """Until when the microphone holds the one, and from when the other.

    One of the recorders missed the time between them. On its clock they meet, at the frame that leaves
    each the most of what it is like.
    """
    gap_s = max(after.lag_s - before.lag_s, 0)
    first_s, last_s = sorted((before.end_s, after.start_s - gap_s))
    last_s = min(last_s + WINDOW_S, after.end_s - gap_s)
    first_s = max(first_s - 2 * WINDOW_S, before.start_s - WINDOW_S, last_s - LONGEST_CUT_SEARCH_S)
    first, frames = round(first_s / HOP_S), max(round((last_s + WINDOW_S - first_s) / HOP_S), 1)
    old, new = round(before.lag_s / HOP_S), round(after.lag_s / HOP_S)
    kept = _sounding_likeness(mic, reference, first, frames, old)
    given_up = _sounding_likeness(mic, reference, first + max(new - old, 0), frames, new)
    worth = np.cumsum(kept - given_up)
    if not gap_s:
        cut_s = (first + int(worth.argmax()) + 0.5) * HOP_S
        return cut_s, cut_s
    # Where it is unclear whose a stretch of the reference is, as in a held vowel or a loop, both get it.
    earliest_s, latest_s = (
        first + np.flatnonzero(worth > worth.max() - UNCLEAR_LIKENESS)[[0, -1]] + 0.5
    ) * HOP_S
    resumed_s = float(min(earliest_s + gap_s, after.start_s + WINDOW_S))
    return min(max(float(latest_s), before.end_s - WINDOW_S), resumed_s), resumed_s


def _sounding_likeness(
    mic: Fingerprint, reference: Fingerprint, start: int, frames: int, lag: int
) -> np.ndarray:
    """Quiet frames count for little: the features hold no level, and one pause is much like another."""
    levels = mic.sound.read(start * HOP_SAMPLES, frames * HOP_SAMPLES).reshape(frames, -1).std(axis=1)
    sounding = np.minimum(levels / (SOUNDING_SHARE * levels.max() + 1e-20), 1)
    return sounding * frame_likeness(mic, reference, start, frames, lag)


def _held(segment: Segment, lag_s: float | None) -> Held:
    return Held(
        segment.start_s, segment.end_s, (segment.crosstalk_s if segment.lag_s is None else lag_s) or 0.0
    )


def _seen_lag_s(segment: Segment, shift_s: float) -> float:
    return 0.0 if segment.lag_s is None else segment.lag_s - shift_s


def _if_fits(segment: Segment, shift_s: float) -> float | None:
    """The shift, if it leaves the echo within the engine's reach and the crosstalk out of it."""
    if segment.crosstalk_range_s:
        earliest_s, latest_s = segment.crosstalk_range_s
        if latest_s - shift_s > SAME_TIME_S and earliest_s - shift_s < LONGEST_DELAY_S + STEP_S:
            return None
    if segment.lag_s is None:
        return shift_s
    shortest_s = DRIFT_ROOM_S if segment.drift_s < -DRIFTING_S else -SAME_TIME_S
    if segment.crosstalk_s is not None:
        shortest_s = SAME_TIME_S
        # The filters reach a little before the reference, so crosstalk is put further off if there is room.
        clearance_s = min(BUFFERED_S, (segment.echo_range_s[0] - segment.crosstalk_s) / 4)
        if -clearance_s < segment.crosstalk_s - shift_s <= SAME_TIME_S:
            return None
    earliest_s, latest_s = segment.echo_range_s
    return shift_s if earliest_s - shift_s >= shortest_s and latest_s - shift_s <= LONGEST_DELAY_S else None


def _crosstalk_beside(segment: Segment, neighbours: list[Segment]) -> float | None:
    """The lag of crosstalk in the turns around an echo, so that one shift serves the whole conversation."""
    earliest_s = segment.echo_range_s[0]
    lags_s = [other.crosstalk_s for other in neighbours if other.crosstalk_s is not None]
    return max((lag_s for lag_s in lags_s if 0 < earliest_s - lag_s < LONGEST_DELAY_S), default=None)
