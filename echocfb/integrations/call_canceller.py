"""A `PushCanceller` for a call, whose microphone comes in bursts, starts late or stops for a while.

The queue runs on the microphone's samples, but a loudspeaker runs on time. So the clock says where in the
microphone's stream a sentence starts, and how much of the queue sounded while there was no microphone.
"""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from echocfb.integrations.audio_format import Format
from echocfb.integrations.cleaned import Cleaned
from echocfb.integrations.cut_echo import UNCERTAIN_S, CutEcho
from echocfb.integrations.first_echo import FirstEcho
from echocfb.integrations.replay import Replay
from echocfb.live.clocks.arrival_clock import ArrivalClock
from echocfb.push_canceller.canceller import PushCanceller

GAP_S = 0.06  # a block that is this much overdue was held up, or lost
CATCH_UP_S = 0.2  # blocks that were only held up have all come by then
LONGEST_HOLD_UP_S = 2.0
HEADROOM_S = 0.02  # a virtual device's echo can seem to come this long before its time
# A sound card's own buffer bridges a chunk that is this late, so the reference must have no gap there either.
BRIDGED_S = 0.02
ECHO_S = 1.0  # how long after it sounds a voice may come back
SMALLEST_SKIP_S = 0.02
USUAL_FORMAT = Format(24_000, 1)  # of both frameworks' output; the first audio played corrects it


class CallCanceller:
    """For one thread. A change of either format starts the learning afresh."""

    def __init__(
        self, mic_format: Format, options: Mapping[str, Any], clock: Callable[[], float] | None = None
    ) -> None:
        self._options, self._clock = options, clock or time.monotonic
        self._is_paused = self._is_stopped = self._may_be_flushed = False
        self._buffer_s = 0.0
        self._start(mic_format, USUAL_FORMAT)
        self._mic_clock, self._waiting_mic = ArrivalClock(), b""
        self._gap_ended_at_s: float | None = None
        self._least_overdue_s = math.inf  # since then

    def _start(self, mic_format: Format, played_format: Format) -> None:
        layout = {
            "mic_channels": mic_format.channels,
            "reference_rate": played_format.sample_rate,
            "reference_channels": played_format.channels,
        }
        self.canceller = PushCanceller(mic_format.sample_rate, **{**self._options, **layout})
        self._replay = Replay(self.canceller, mic_format, played_format)
        self._first_echo = FirstEcho(self._replay, mic_format)
        self._cut_echo = CutEcho(self.canceller, mic_format.sample_rate)
        self._mic_format, self._played_format = mic_format, played_format
        self._silent_at_s = -math.inf  # when the loudspeaker will have played all that it has
        self._unplayed = bytearray()

    @property
    def unplayed_s(self) -> float:
        return max(self._silent_at_s - self._clock(), 0.0)

    @property
    def unheard_s(self) -> float:
        """Since the microphone's last block."""
        return self._clock() - self._mic_clock.arrived_at_s

    def for_another_mic(self) -> "CallCanceller":
        """A new canceller, for a microphone that will hear what has yet to be played."""
        other = CallCanceller(self._mic_format, self._options, self._clock)
        self._forget_played()
        other.play(bytes(self._unplayed), self._played_format)
        return other

    def play(self, audio: bytes, played_format: Format, buffer_s: float = 0.0) -> None:
        """Call it just before the audio goes to the loudspeaker's queue.

        `buffer_s` is how late a chunk may come and still follow the last one. The echo must take that long.
        """
        if played_format != self._played_format:
            self._start(self._mic_format, played_format)
        if self._may_be_flushed:
            self.flush()
        self._buffer_s = buffer_s
        if not self._is_paused:
            self._forget_played()
            now_s = self._clock()
            is_start = not self._may_go_on(now_s)
            if now_s - self._mic_clock.arrived_at_s > LONGEST_HOLD_UP_S:
                self._skip_what_has_died_away(now_s)
                if is_start:  # Twice, as the microphone's first block may be as late. It is trimmed then.
                    self._replay.push(bytes(played_format.size(2 * buffer_s)))
            elif is_start:
                self._wait_for_mic(now_s + buffer_s)
            self._replay.push(audio)
            starts_at_s = now_s + buffer_s if is_start else max(self._silent_at_s, now_s)
            self._silent_at_s, self._is_stopped = starts_at_s + played_format.seconds(audio), False
        self._unplayed += audio

    def flush(self) -> None:
        self._unplayed.clear()
        self._may_be_flushed = False
        self._stop()

    def may_flush(self) -> None:
        """The loudspeaker may have dropped its queue. A reference that is too long does less harm than one
        too short, so ours is dropped only if it is in the way of new audio.
        """
        self._may_be_flushed = True
        if self.unplayed_s:
            self._cut_echo.expect(max(self._overdue_s(self._clock()), 0.0))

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
        stops_at_s = self._clock() + self._buffer_s
        self._replay.flush(keep_s=max(self._overdue_s(stops_at_s), 0.0))
        if self._silent_at_s > stops_at_s - UNCERTAIN_S and not self._is_stopped:
            self._cut_echo.expect(self.canceller.queued_ms / 1000)
        self._silent_at_s, self._is_stopped = min(self._silent_at_s, stops_at_s), True

    def _forget_played(self) -> None:
        del self._unplayed[: max(len(self._unplayed) - self._played_format.size(self.unplayed_s), 0)]

    def process(self, mic: bytes, mic_format: Format, *, is_enabled: bool = True) -> Cleaned:
        """The output is as long as the input in all, but some of it may be handed on later."""
        if mic_format != self._mic_format:
            self._waiting_mic = b""
            self._start(mic_format, self._played_format)
        now_s, block_s = self._clock(), mic_format.seconds(mic)
        gap_s = now_s - self._mic_clock.arrived_at_s - block_s
        held = Cleaned() if is_enabled else self._first_echo.end()
        if gap_s > LONGEST_HOLD_UP_S:
            held += self._catch_up_in_silence(now_s - block_s)
        self._mic_clock.note(block_s, now_s)
        if gap_s > GAP_S:
            self._gap_ended_at_s, self._least_overdue_s = now_s, math.inf
        mic, self._waiting_mic = self._waiting_mic + mic, b""
        lacking_s = mic_format.seconds(mic) - self.canceller.queued_ms / 1000
        if is_enabled and 0 < lacking_s <= HEADROOM_S + BRIDGED_S and self._may_go_on(now_s):
            self._waiting_mic = mic
            return held
        cleaned = self._clean(mic)  # even while disabled, to stay in step with the reference
        self._make_up_for_gap(now_s)
        return held + (cleaned if is_enabled else Cleaned(mic, cleaned.voice_probability))

    def _clean(self, mic: bytes) -> Cleaned:
        if not mic:
            return Cleaned()
        cleaned = self._cut_echo.pass_on(self._replay.clean(mic))
        return self._first_echo.pass_on(mic, cleaned, self.canceller.stats.delay_ms)

    def _may_go_on(self, now_s: float) -> bool:
        """Whether a chunk that came now would follow the last one without a gap."""
        return not self._is_stopped and now_s < self._silent_at_s + BRIDGED_S

    def _wait_for_mic(self, starts_at_s: float) -> None:
        """Queue silence for the microphone's blocks that are on their way: they predate what starts then."""
        mic = self._mic_clock
        cleaned_until_s = mic.origin_s + mic.stream_s - self._mic_format.seconds(self._waiting_mic)
        silence_s = starts_at_s - HEADROOM_S - cleaned_until_s - self.canceller.queued_ms / 1000
        self._replay.push(bytes(self._played_format.size(silence_s)))

    def _catch_up_in_silence(self, now_s: float) -> Cleaned:
        """What sounded just before the microphone came may yet echo in it. Returns any held output."""
        self._skip_what_has_died_away(now_s)
        silence = bytes(self._mic_format.size(self._overdue_s(now_s)))
        cleaned = self._clean(silence)
        return cleaned.split(max(len(cleaned) - self._mic_format.frames(silence), 0))[0]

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
            self._replay.skip(seconds)
