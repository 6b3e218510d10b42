"""Tells a reference that was recorded late from inputs that were swapped. Both give a negative lag."""

from echocfb.files.alignment.lag import ZERO_LAG_S, Lag
from echocfb.limits import MAX_DELAY_MS

REVERSED_DB = -1.0  # a bare delay, which has no direction, stays within this
SURELY_REVERSED_DB = -3.0


class Direction:
    """Weighs the cues of every window with a negative lag."""

    def __init__(self) -> None:
        self._heard_plain_echo = False
        self._windows = 0
        self._lag_s = self._smear_db = self._tail_db = self._forward_db = 0.0  # sums

    def add(self, lag: Lag) -> None:
        if lag.seconds >= ZERO_LAG_S:
            self._heard_plain_echo |= lag.forward_db > 0
            return
        self._windows += 1
        self._lag_s += lag.seconds
        self._smear_db += lag.smear_db
        self._tail_db += lag.tail_db
        self._forward_db += lag.forward_db

    @property
    def surely_reversed(self) -> bool:
        """Both cues say that the reference holds an echo of the microphone."""
        agree = self._smear_db < 0 and self._tail_db < 0
        return agree and self._smear_db + self._tail_db < SURELY_REVERSED_DB * self._windows

    @property
    def looks_swapped(self) -> bool:
        # No device delays by more than this, so beyond it the files were started apart.
        swap_explains_lag = -self._lag_s <= self._windows * MAX_DELAY_MS / 1000
        leans_reversed = self._forward_db < REVERSED_DB * self._windows
        return not self._heard_plain_echo and (self.surely_reversed or (leans_reversed and swap_explains_lag))
