"""Picks out the lags of a pair that could be a leak's, has them judged, and remembers the verdicts."""

from collections.abc import Sequence

import numpy as np

from echocfb.files.alignment.lag import WINDOW_S, ZERO_LAG_S, Lag
from echocfb.files.alignment.leak import Leak, compare_stretches, find_evidence
from echocfb.files.tape import Tape

SAME_LAG_S = 0.0007
REFLECTIONS_S = 0.05  # a leak's reflections reach the reference later, which makes their lags shorter
SEPARATE_S = 0.02  # closer peaks may be arrivals of one echo, which take turns at being the strongest
ACQUITTAL_WINDOWS = 8  # a lag that passed for an echo's is judged again when this many are new


class LeakWatch:
    def __init__(self, mic: Tape, reference: Tape, sample_rate: int) -> None:
        self.leaks: list[Leak] = []
        self._mic, self._reference, self._sample_rate = mic, reference, sample_rate
        self._window_samples = WINDOW_S * sample_rate
        self._acquitted: list[tuple[float, int]] = []  # a lag, and how many windows had been measured

    def is_leak(self, lag: Lag) -> bool:
        return any(-REFLECTIONS_S <= lag.seconds - leak.lag_s <= SAME_LAG_S for leak in self.leaks)

    def judge(self, lags: Sequence[Lag | None], first_window: int, shift_s: float) -> None:
        """`lags` are those of consecutive windows, all still on the tapes."""
        last_window = first_window + len(lags)
        self._acquitted = [past for past in self._acquitted if last_window - past[1] < ACQUITTAL_WINDOWS]
        heard = [lag for lag in lags if lag]
        for window, lag in enumerate(lags, first_window):
            if not lag or self.is_leak(lag) or any(_is_same(lag, past_s) for past_s, _ in self._acquitted):
                continue
            is_mic_first = lag.seconds < shift_s + ZERO_LAG_S
            if not (is_mic_first or _alternates_with_later(lag, heard)):
                continue
            stretches = [self._compare(index, lag) for index in range(first_window, last_window)]
            other_lags_s = max(abs(other.seconds - lag.seconds) for other in heard)
            echo_from_s = max(shift_s + ZERO_LAG_S, lag.seconds + SEPARATE_S)
            echoes = [other for other in heard if _is_same(other, lag.seconds) or other.seconds > echo_from_s]
            echo_is_elsewhere = is_mic_first and _alternates_with_later(lag, echoes)
            evidence = find_evidence(np.concatenate(stretches), lag, other_lags_s, echo_is_elsewhere)
            if evidence and (is_mic_first or evidence != "faint and not reverberant"):
                self.leaks.append(Leak(lag.seconds, evidence, window * self._window_samples))
            else:
                self._acquitted.append((lag.seconds, last_window))

    def _compare(self, window: int, lag: Lag) -> np.ndarray:
        start, frames = window * self._window_samples, self._window_samples
        reference = self._reference.read(start - round(lag.seconds * self._sample_rate), frames)
        return compare_stretches(self._mic.read(start, frames), reference, self._sample_rate)


def _is_same(lag: Lag, lag_s: float) -> bool:
    return abs(lag.seconds - lag_s) <= SAME_LAG_S


def _alternates_with_later(lag: Lag, lags: list[Lag]) -> bool:
    """Two recorders that were started apart can put a leak at any lag, but always before the echo's."""
    sides = [_is_same(other, lag.seconds) for other in lags if other.seconds >= lag.seconds - SAME_LAG_S]
    return int(np.count_nonzero(np.diff(sides))) >= 2
