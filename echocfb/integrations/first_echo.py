"""Keeps the first syllable of an agent's greeting from coming back to it.

Until the delay is found, about 0.1 s after the first echo arrives, that echo cannot be told from a caller
who starts to talk. Muting either would cost words, so a sound that gets through then is held until the
delay is known, and cancelled again with it. This happens only at the start of a call.
"""

import math

from echocfb.integrations.audio_format import Format, power
from echocfb.integrations.cleaned import Cleaned
from echocfb.integrations.replay import Replay
from echocfb.limits import MAX_DELAY_MS

AUDIBLE_POWER = 1e-7
LEAKED_SHARE = 1e-3  # of the microphone's power
ABOVE_BACKGROUND = 4.0
SEARCH_S = 0.25  # an echo is found this soon after it arrives
LEARNING_S = 0.2  # after the delay is found
RINGING_S = 0.25
BEYOND_SEARCH_S = 0.1


class FirstEcho:
    """Follows one canceller's stream of int16 bytes."""

    def __init__(self, replay: Replay, mic_format: Format) -> None:
        self._replay, self._seconds = replay, mic_format.seconds
        self._held: list[tuple[Cleaned, bool]] = []  # each block, and whether it is loud
        self._background_power = math.inf
        self._found_at_s: float | None = None

    def pass_on(self, mic: bytes, cleaned: Cleaned, delay_ms: float | None) -> Cleaned:
        """The output that is due: mostly `cleaned`, but it may be less or more."""
        if self._replay.is_over:
            return self.end() + cleaned
        mic_power, played_s = power(mic), self._replay.heard_s
        self._background_power = min(self._background_power, mic_power)
        if not played_s:
            return cleaned
        quiet_power = max(AUDIBLE_POWER, LEAKED_SHARE * mic_power, ABOVE_BACKGROUND * self._background_power)
        self._held.append((cleaned, power(cleaned.audio) > quiet_power))
        if delay_ms is None:
            is_too_late = played_s > MAX_DELAY_MS / 1000 + SEARCH_S
            return self.end() if is_too_late else self._release(SEARCH_S)
        self._found_at_s = self._found_at_s or played_s
        released = self._release(math.inf)
        if played_s < self._found_at_s + LEARNING_S:
            return released
        if self._held:
            released += self._replay.clean_again(len(self._held), _gap_s(max(delay_ms, 0) / 1000, played_s))
        self.end()
        return released

    def end(self) -> Cleaned:
        """Returns what was still held."""
        held, self._held = self._all_held(), []
        self._replay.end()
        return held

    def _release(self, longest_s: float) -> Cleaned:
        """The oldest blocks, while they are quiet or have waited that long."""
        released = Cleaned()
        while self._held and (not self._held[0][1] or self._seconds(self._all_held().audio) > longest_s):
            released += self._held.pop(0)[0]
        return released

    def _all_held(self) -> Cleaned:
        return sum((block for block, _ in self._held), Cleaned())


def _gap_s(delay_s: float, played_s: float) -> float:
    """The silence before the replay, in which the echo must die away.

    The replayed echo also matches the reference's first playing, so that must lie beyond the longest delay.
    """
    return max(delay_s + RINGING_S, MAX_DELAY_MS / 1000 + BEYOND_SEARCH_S - played_s - delay_s)
