"""Pairs a microphone with a reference that comes from another device, on another clock.

Frames are paired by their position in each stream, so a late callback changes nothing. The offset between
the positions comes from when the blocks arrive, since drivers' time stamps and dropout flags are often
missing. It is moved only when lost frames or drift have spoilt it, because each move is a step in the
echo's delay that the canceller has to follow.
"""

import math

import numpy as np

from echocfb.live.clocks.arrival_clock import ArrivalClock
from echocfb.live.clocks.ring import Ring
from echocfb.live.counters import Dropouts

CHECK_INTERVAL_S = 0.4
MIN_TOLERANCE_S = 0.02  # above the scatter of the earliest arrivals
HEADROOM_S = 0.01  # the reference leads its echo by this even at the edge of the tolerance
MIN_PATIENCE_S = 0.1  # how far the microphone may be ahead before its reference is overdue
GRACE_S = 0.1  # how long that may then be silent: after a stall of both, either may catch up first
CAPACITY_S = 4.0


class Feed:
    """One device's frames, and when they came."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.ring = Ring(round(CAPACITY_S * sample_rate), channels)
        self.clock = ArrivalClock()
        self._sample_rate = sample_rate

    def put(self, frames: np.ndarray, now_s: float) -> None:
        self.ring.write(frames)
        self.clock.note(len(frames) / self._sample_rate, now_s)

    @property
    def is_timed(self) -> bool:
        return self.clock.stream_s >= CHECK_INTERVAL_S and not math.isnan(self.clock.origin_s)


class Pairing:
    """Each device's callback puts into its feed; one callback at a time then takes the pairs."""

    def __init__(
        self,
        sample_rate: int,
        *,
        mic_channels: int,
        reference_channels: int,
        block_s: float,
        latency_s: float,
        reference_is_played: bool,
        dropouts: Dropouts,
        short_wait_s: float | None = None,
    ) -> None:
        self.mic = Feed(sample_rate, mic_channels)
        self.reference = Feed(sample_rate, reference_channels)
        self._sample_rate = sample_rate
        self._dropouts = dropouts
        self._tolerance_s = max(MIN_TOLERANCE_S, latency_s / 3, block_s)  # long buffers arrive in bursts
        # What we play is known a buffer ahead of its echo. A loopback is not: the microphone waits for it.
        self._safe_wait_s = max(self._tolerance_s + HEADROOM_S - reference_is_played * latency_s, 0.0)
        self._wait_s = self._safe_wait_s if short_wait_s is None else min(self._safe_wait_s, short_wait_s)
        self._must_lengthen_wait = False
        self._patience_frames = round((MIN_PATIENCE_S + 2 * latency_s) * sample_rate)
        self._position = 0  # of the next microphone frame
        self._offset_frames: int | None = None  # from a microphone frame to its reference frame
        self._candidate_frames: int | None = None  # the offset that the last check preferred
        self._next_check_s = 0.0
        self._overdue_since_s = math.inf
        self._reference_missing = False

    def lengthen_wait(self) -> None:
        """From the next check on, wait for the reference as long as is safe. Any thread may call this."""
        self._must_lengthen_wait = True

    def take(self, now_s: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The microphone and reference frames that are ready, if any."""
        if now_s >= self._next_check_s and self.mic.is_timed and self.reference.is_timed:
            self._next_check_s = now_s + CHECK_INTERVAL_S
            self._check_offset(now_s)
        if self._offset_frames is None:
            return None
        end, overdue_end = (
            self._paired_end(self._offset_frames),
            self.mic.ring.written - self._patience_frames,
        )
        if self._gives_up_on_reference(overdue_end > end, now_s):
            end = overdue_end
        start, count = self._position, end - self._position
        if count <= 0:
            return None
        self._position = end
        return self.mic.ring.read(start, count), self.reference.ring.read(start + self._offset_frames, count)

    def _gives_up_on_reference(self, is_overdue: bool, now_s: float) -> bool:
        self._overdue_since_s = min(self._overdue_since_s, now_s) if is_overdue else math.inf
        if not is_overdue:
            self._reference_missing = False
        elif (
            not self._reference_missing
            and now_s - max(self._overdue_since_s, self.reference.clock.arrived_at_s) > GRACE_S
        ):
            self._reference_missing = True
            self._dropouts.suspect(now_s)
        return self._reference_missing

    def _paired_end(self, offset_frames: int) -> int:
        return min(self.mic.ring.written, self.reference.ring.written - offset_frames)

    def _check_offset(self, now_s: float) -> None:
        if self._must_lengthen_wait and self._wait_s < self._safe_wait_s:
            if self._offset_frames is not None:
                self._offset_frames += round((self._safe_wait_s - self._wait_s) * self._sample_rate)
                self._dropouts.suspect(now_s)
            self._wait_s = self._safe_wait_s
        apart_s = self.mic.clock.origin_s - self.reference.clock.origin_s
        wanted = round((apart_s + self._wait_s) * self._sample_rate)
        tolerance = self._tolerance_s * self._sample_rate
        candidate, self._candidate_frames = self._candidate_frames, None
        if self._offset_frames is None:
            self._offset_frames = wanted
            self._position = self._paired_end(wanted)
        elif abs(wanted - self._offset_frames) > tolerance:
            # A device that is catching up after a stall looks wrong once, but not twice by the same amount.
            if candidate is not None and abs(wanted - candidate) <= tolerance / 2:
                self._offset_frames = wanted
                self._dropouts.suspect(now_s)
            else:
                self._candidate_frames = wanted
