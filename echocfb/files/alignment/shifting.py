"""Looks ahead in a pair, and shifts the reference only when the canceller could not follow its echo."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

from echocfb.files.alignment.direction import Direction
from echocfb.files.alignment.lag import EARLIEST_LAG_S, LATEST_LAG_S, WINDOW_S, ZERO_LAG_S, Lag, measure_lag
from echocfb.files.alignment.leak_watch import LeakWatch
from echocfb.files.tape import Tape
from echocfb.limits import MAX_DELAY_MS

LOOK_AHEAD_WINDOWS = 8
REPLAY_WINDOWS = 5
SHORTEST_WINDOW_S = 0.25  # the last few samples of a file match something at any lag
LONGEST_LAG_S = MAX_DELAY_MS / 1000 - ZERO_LAG_S
HEADROOM_S = 0.06  # the lag after a shift, unless drift calls for more
DRIFT_ROOM_S = 0.02  # the canceller corrects a shrinking lag by giving up delay, so it needs some left
DRIFT_STEP_S = 0.005  # between two windows; more is a jump
DRIFT_STEPS = 3  # more down than up; a peak that wavers between two arrivals makes one
CERTAIN_SIGMAS = 14.0  # a weaker peak counts only if another window agrees
AGREEMENT_S = 0.05
STEADY_SHARE = 0.75  # of the windows


@dataclass(frozen=True)
class Shift:
    """From now on the canceller is fed `reference[n - samples]`.

    It can first relearn the echo, with that shift, from the last `replay_samples` of the pair.
    """

    samples: int
    replay_samples: int = 0


class LagScout:
    """Call `advance` before each window of the microphone is cancelled."""

    def __init__(self, mic: Tape, reference: Tape, sample_rate: int, *, may_shift: bool) -> None:
        self.window_samples = WINDOW_S * sample_rate
        self.shift_samples = 0
        self.last_lag: Lag | None = None
        self.direction = Direction()
        self.watch = LeakWatch(mic, reference, sample_rate)
        self._mic, self._reference, self._sample_rate = mic, reference, sample_rate
        self._may_shift = may_shift
        self._measured_samples = 0
        self._ahead: deque[Lag | None] = deque()
        self._behind: deque[Lag | None] = deque(maxlen=REPLAY_WINDOWS)
        self._has_learned = False
        self._shortest_s = ZERO_LAG_S

    def advance(self) -> Shift | None:
        """Move on by a window, and return the new shift if it has to change."""
        while len(self._ahead) < LOOK_AHEAD_WINDOWS:
            self._ahead.append(lag := self._measure_next())
            if lag:
                self.direction.add(lag)
        self._set_leaks_aside()
        if _is_shrinking([lag for lag in (*self._behind, *self._ahead) if lag]):
            self._shortest_s = DRIFT_ROOM_S
        upcoming = [lag if lag and self._is_trusted(lag) else None for lag in self._ahead]
        shift = self._choose_shift(upcoming) if self._may_shift else None
        if shift:
            self.shift_samples = shift.samples
        self._ahead.popleft()
        self._behind.append(upcoming[0])
        if lag := upcoming[0]:
            self.last_lag = lag
            self._has_learned |= self._can_follow(lag, self.shift_samples)
        return shift

    def _set_leaks_aside(self) -> None:
        """Lining a leak up would cancel the local voice by its copy."""
        lags = [*self._behind, *self._ahead]
        first_window = self._measured_samples // self.window_samples - len(lags)
        self.watch.judge(lags, first_window, self.shift_samples / self._sample_rate)
        self._ahead = deque(None if lag and self.watch.is_leak(lag) else lag for lag in self._ahead)

    def _measure_next(self) -> Lag | None:
        start, rate = self._measured_samples, self._sample_rate
        self._measured_samples += self.window_samples
        frames = self._mic.frames_from(start, self.window_samples)
        if not frames or (start and frames < SHORTEST_WINDOW_S * rate):
            return None
        lead, trail = round(LATEST_LAG_S * rate), round(-EARLIEST_LAG_S * rate)
        reference = self._reference.read(start - lead, lead + frames + trail)
        return measure_lag(
            self._mic.read(start, frames), reference, rate, self._followable_s(self.shift_samples)
        )

    def _followable_s(self, shift_samples: int) -> tuple[float, float]:
        shift_s = shift_samples / self._sample_rate
        return shift_s + self._shortest_s, shift_s + LONGEST_LAG_S

    def _can_follow(self, lag: Lag, shift_samples: int) -> bool:
        shortest_s, longest_s = self._followable_s(shift_samples)
        return shortest_s <= lag.seconds <= longest_s

    def _is_trusted(self, lag: Lag) -> bool:
        if self._can_follow(lag, self.shift_samples):
            return True
        others = [other for other in (self.last_lag, *self._ahead) if other and other is not lag]
        distances_s = [abs(other.seconds - lag.seconds) for other in others]
        if lag.forward_db < 0 and any(
            other.forward_db > 0 and distance_s > AGREEMENT_S
            for other, distance_s in zip(others, distances_s, strict=True)
        ):
            return False  # the local voice, returned by the far end; the true echo is elsewhere
        return lag.sigmas >= CERTAIN_SIGMAS or min(distances_s, default=0.0) <= AGREEMENT_S

    def _choose_shift(self, upcoming: list[Lag | None]) -> Shift | None:
        run = _leading_run([lag for lag in upcoming if lag])
        if earlier := self._earlier_loudspeaker(run):
            return earlier
        if parting := self._part_from_leak(run):
            return parting if parting.samples != self.shift_samples else None
        if all(self._can_follow(lag, self.shift_samples) for lag in run):
            return None
        shortest_s, longest_s = min(lag.seconds for lag in run), max(lag.seconds for lag in run)
        if longest_s < ZERO_LAG_S and self.direction.surely_reversed:
            return None  # lining these up would cancel the source by its echo
        if not self._has_learned:  # so a shift costs nothing
            return self._shift_to(shortest_s - HEADROOM_S)
        # The lag is on the move: centre it, which puts the next shift as far off as can be.
        centred = self._shift_to((shortest_s + longest_s - LONGEST_LAG_S) / 2)
        recent = [lag for lag in self._behind if lag and self._can_follow(lag, centred.samples)]
        next_is_lost = not self._can_follow(run[0], self.shift_samples)
        if len(recent) == REPLAY_WINDOWS or (recent and next_is_lost):
            return Shift(centred.samples, len(self._behind) * self.window_samples)
        return centred if next_is_lost and upcoming[0] else None

    def _earlier_loudspeaker(self, run: list[Lag]) -> Shift | None:
        """Before anything is learned: a shift that also brings a weaker, earlier arrival into range."""
        earlier_s = [lag.earliest_s for lag in run if lag.earliest_s < lag.seconds]
        # An echo comes with all that is played; a leak or a repeated phrase shows in some windows only.
        if self._has_learned or self.watch.leaks or len(earlier_s) < max(2, STEADY_SHARE * len(run)):
            return None
        is_steady = max(earlier_s) - min(earlier_s) <= AGREEMENT_S
        is_missed = min(earlier_s) < self._followable_s(self.shift_samples)[0]
        fits = max(lag.seconds for lag in run) - min(earlier_s) + HEADROOM_S <= LONGEST_LAG_S
        is_echo = all(lag.forward_db > 0 for lag in run)
        if is_steady and is_missed and fits and is_echo:
            return self._shift_to(min(earlier_s) - HEADROOM_S)
        return None

    def _part_from_leak(self, run: list[Lag]) -> Shift | None:
        """A shift that leaves a leak before zero and the echo after it, where the usual one would not."""
        if not (run and self.watch.leaks):
            return None
        leak_s, echo_s = self.watch.leaks[-1].lag_s, min(lag.seconds for lag in run)
        shift_s = self.shift_samples / self._sample_rate
        is_parted = leak_s < shift_s and all(self._can_follow(lag, self.shift_samples) for lag in run)
        if is_parted or echo_s <= leak_s:
            return None
        return self._shift_to(max((leak_s + echo_s) / 2, echo_s - HEADROOM_S))

    def _shift_to(self, shift_s: float) -> Shift:
        return Shift(round(shift_s * self._sample_rate))


def _is_shrinking(lags: list[Lag]) -> bool:
    steps_s = [later.seconds - earlier.seconds for earlier, later in pairwise(lags)]
    return sum((step_s < 0) - (step_s > 0) for step_s in steps_s if abs(step_s) < DRIFT_STEP_S) >= DRIFT_STEPS


def _leading_run(lags: list[Lag]) -> list[Lag]:
    """The first lags, as many as one shift can serve."""
    lags = list(lags)
    while (
        lags
        and max(lag.seconds for lag in lags) - min(lag.seconds for lag in lags)
        > LONGEST_LAG_S - 2 * HEADROOM_S
    ):
        lags.pop()
    return lags
