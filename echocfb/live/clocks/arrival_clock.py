"""Places a stream in time by when its blocks arrive, as time stamps are often missing or wrong."""

import math
from collections import deque

WINDOW_S = 0.5  # long enough to hold a block that arrived promptly


class ArrivalClock:
    """One thread calls `note`, and any may read the attributes."""

    def __init__(self) -> None:
        self.stream_s = 0.0  # the length of all blocks so far
        self.arrived_at_s = -math.inf  # of the last one
        self.origin_s = math.nan  # when the stream's first frame was due
        self._candidates: deque[tuple[float, float]] = deque()  # arrivals and their origins, both rising

    def note(self, block_s: float, now_s: float) -> None:
        """Blocks can only be late, so the earliest of the recent ones tells the truth."""
        self.stream_s += block_s
        candidates, origin_s = self._candidates, now_s - self.stream_s
        while candidates and candidates[-1][1] >= origin_s:
            candidates.pop()
        candidates.append((now_s, origin_s))
        while candidates[0][0] < now_s - WINDOW_S:
            candidates.popleft()
        self.origin_s, self.arrived_at_s = candidates[0][1], now_s
