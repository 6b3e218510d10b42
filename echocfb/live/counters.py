"""What a run counts, in constant memory."""

import math
from bisect import bisect_left
from itertools import accumulate

SAME_DROPOUT_S = 2.0  # the pairing notices lost frames within this time
BINS_PER_OCTAVE = 32  # about 2% a bin
SHORTEST_S = 1e-6
OCTAVES = 24  # up to 16 s


class Dropouts:
    def __init__(self) -> None:
        self.count = 0
        self._last_s = -math.inf

    def note(self, now_s: float) -> None:
        """Frames were lost, or silence took their place."""
        self.count += 1
        self._last_s = now_s

    def suspect(self, now_s: float) -> None:
        """The timing shows a dropout, which a driver may have reported already."""
        if now_s - self._last_s > SAME_DROPOUT_S:
            self.note(now_s)


class Durations:
    """A histogram of a callback's run times."""

    def __init__(self) -> None:
        self.worst_s = 0.0
        self._counts = [0] * (BINS_PER_OCTAVE * OCTAVES)

    def add(self, duration_s: float) -> None:
        self.worst_s = max(self.worst_s, duration_s)
        position = math.ceil(BINS_PER_OCTAVE * math.log2(max(duration_s / SHORTEST_S, 1.0)))
        self._counts[min(position, len(self._counts) - 1)] += 1

    def quantile_s(self, share: float) -> float:
        """Rounded up to the edge of its bin."""
        running = list(accumulate(self._counts))
        position = bisect_left(running, share * running[-1])
        return min(SHORTEST_S * 2 ** (position / BINS_PER_OCTAVE), self.worst_s)
