"""A `PushCanceller` for a call, whose microphone comes in bursts, starts late or stops for a while.

The queue runs on the microphone's samples, but a loudspeaker runs on time. So the clock says where in the
microphone's stream a sentence starts, and how much of the queue sounded while there was no microphone.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from echocfb.integrations.first_echo import FirstEcho
from echocfb.push_canceller.canceller import PushCanceller

CLOCK_WINDOW_S = 0.5  # long enough to hold a block that arrived promptly
GAP_S = 0.06  # a block that is this much overdue was held up, or lost
CATCH_UP_S = 0.2  # blocks that were only held up have all come by then
LONGEST_HOLD_UP_S = 2.0
HEADROOM_S = 0.02  # a virtual device's echo can seem to come this long before its time
ECHO_S = 1.0  # how long after it sounds a voice may come back
SMALLEST_SKIP_S = 0.02


class Format(NamedTuple):
    """Of interleaved int16 bytes."""

    sample_rate: int
    channels: int

    def seconds(self, audio: bytes) -> float:
        return len(audio) / (2 * self.channels * self.sample_rate)

    def size(self, seconds: float) -> int:
        """In bytes."""
        return 2 * self.channels * max(round(seconds * self.sample_rate), 0)


USUAL_FORMAT = Format(24_000, 1)  # of both frameworks' output; the first audio played corrects it


class _HoldingCanceller(PushCanceller):
    def __init__(self, sample_rate: int, **options: Any) -> None:
        super().__init__(sample_rate, **options)
        self.first_echo = FirstEcho(self._canceller)

    def _cancel(self, mic: bytes, reference: np.ndarray) -> bytes:
        return self.first_echo.pass_on(mic, reference, super()._cancel(mic, reference))


class CallCanceller:
    """For one thread. A change of either format starts the learning afresh."""

    def __init__(
        self, mic_format: Format, options: Mapping[str, Any], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._options, self._clock = options, clock
        self._is_paused = False
        self._start(mic_format, USUAL_FORMAT)
        self._heard_s = 0.0  # the length of the microphone's stream
        self._heard_at_s = -math.inf
        self._origins_s: deque[tuple[float, float]] = deque()  # each block's arrival, less `_heard_s` then
        self._gap_ended_at_s: float | None = None
        self._least_overdue_s = math.inf  # since then

    def _start(self, mic_format: Format, played_format: Format) -> None:
        layout = {
            "mic_channels": mic_format.channels,
            "reference_rate": played_format.sample_rate,
            "reference_channels": played_format.channels,
        }
        self.canceller = _HoldingCanceller(mic_format.sample_rate, **{**self._options, **layout})
        self._mic_format, self._played_format = mic_format, played_format
        self._silent_at_s = -math.inf  # when the loudspeaker will have played all that it has
        self._unplayed = bytearray()

    @property
    def unplayed_s(self) -> float:
        return max(self._silent_at_s - self._clock(), 0.0)

    def play(self, audio: bytes, played_format: Format) -> None:
        """Call it just before the audio goes to the loudspeaker's queue."""
        if played_format != self._played_format:
            self._start(self._mic_format, played_format)
        if not self._is_paused:
            self._forget_played()
            now_s = self._clock()
            if now_s - self._heard_at_s > LONGEST_HOLD_UP_S:
                self._skip_what_has_died_away(now_s)
            elif self._silent_at_s <= now_s:
                self._wait_for_mic(now_s)
            self.canceller.push_reference(audio)
            self._silent_at_s = max(self._silent_at_s, now_s) + played_format.seconds(audio)
        self._unplayed += audio

    def flush(self) -> None:
        self._unplayed.clear()
        self._stop()

    def pause(self) -> None:
        """The queue runs on through what has sounded already, and the rest is played anew on `resume`."""
        if not self._is_paused:
            self._is_paused = True
            self._forget_played()
            self._stop()

    def resume(self) -> None:
        if self._is_paused:
            rest, self._unplayed, self._is_paused = bytes(self._unplayed), bytearray(), False
            self.play(rest, self._played_format)

    def _stop(self) -> None:
        now_s = self._clock()
        self.canceller.flush_reference(keep_ms=1000 * max(self._overdue_s(now_s), 0.0))
        self._silent_at_s = min(self._silent_at_s, now_s)

    def _forget_played(self) -> None:
        del self._unplayed[: max(len(self._unplayed) - self._played_format.size(self.unplayed_s), 0)]

    def process(self, mic: bytes, mic_format: Format, *, is_enabled: bool = True) -> bytes:
        """The output is as long as the input in all, but `FirstEcho` may hand some of it on later."""
        if mic_format != self._mic_format:
            self._start(mic_format, self._played_format)
        now_s, block_s = self._clock(), mic_format.seconds(mic)
        gap_s = now_s - self._heard_at_s - block_s
        held = b"" if is_enabled else self.canceller.first_echo.end()
        if gap_s > LONGEST_HOLD_UP_S:
            held += self._catch_up_in_silence(now_s - block_s)
        clean = self.canceller.process(mic)  # even while disabled, to stay in step with the reference
        self._heard_s, self._heard_at_s = self._heard_s + block_s, now_s
        self._origins_s.append((now_s, now_s - self._heard_s))
        while self._origins_s[0][0] < now_s - CLOCK_WINDOW_S:
            self._origins_s.popleft()
        if gap_s > GAP_S:
            self._gap_ended_at_s, self._least_overdue_s = now_s, math.inf
        self._make_up_for_gap(now_s)
        return held + (clean if is_enabled else mic)

    def _wait_for_mic(self, now_s: float) -> None:
        """Queue silence for the microphone's blocks that are on their way: they predate what starts now."""
        origin_s = min(origin_s for _, origin_s in self._origins_s)
        silence_s = now_s - origin_s - HEADROOM_S - self._heard_s - self.canceller.queued_ms / 1000
        self.canceller.push_reference(bytes(self._played_format.size(silence_s)))

    def _catch_up_in_silence(self, now_s: float) -> bytes:
        """What sounded just before the microphone came may yet echo in it. Returns any held output."""
        self._skip_what_has_died_away(now_s)
        silence = bytes(self._mic_format.size(self._overdue_s(now_s)))
        return self.canceller.process(silence)[: -len(silence)] if silence else b""

    def _skip_what_has_died_away(self, now_s: float) -> None:
        self._skip(self._overdue_s(now_s) - max(ECHO_S - max(now_s - self._silent_at_s, 0.0), 0.0))

    def _make_up_for_gap(self, now_s: float) -> None:
        if self._gap_ended_at_s is not None:
            self._least_overdue_s = min(self._least_overdue_s, self._overdue_s(now_s))
            if now_s - self._gap_ended_at_s >= CATCH_UP_S:
                self._gap_ended_at_s = None
                self._skip(self._least_overdue_s)

    def _overdue_s(self, now_s: float) -> float:
        """How much of the queue has sounded already."""
        return self.canceller.queued_ms / 1000 - max(self._silent_at_s - now_s, 0.0)

    def _skip(self, seconds: float) -> None:
        if seconds > SMALLEST_SKIP_S:
            self.canceller.resume_reference(skip_ms=1000 * seconds)
