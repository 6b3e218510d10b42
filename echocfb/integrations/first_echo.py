"""Keeps the first syllable of an agent's greeting from coming back to it.

Until the delay is found, about 0.1 s after the first echo arrives, that echo cannot be told from a caller
who starts to talk. Muting either would cost words, so a sound that gets through then is held until the
delay is known, and cancelled again with it. This happens only at the start of a call.
"""

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.integrations.cleaned import Cleaned, clean
from echocfb.limits import MAX_DELAY_MS
from echocfb.pcm import INT16_FULL_SCALE

PLAYING_POWER = 1e-6  # -60 dBFS
AUDIBLE_POWER = 1e-7
LEAKED_SHARE = 1e-3  # of the microphone's power
ABOVE_BACKGROUND = 4.0
SEARCH_S = 0.25  # an echo is found this soon after it arrives
LEARNING_S = 0.2  # after the delay is found
RINGING_S = 0.25


class FirstEcho:
    """Follows one canceller's stream of int16 bytes."""

    def __init__(self, canceller: EchoCanceller) -> None:
        self.is_over = False
        self._canceller = canceller
        self._mic = b""  # like `_references`, since playback began
        self._references: list[np.ndarray] = []
        self._held: list[tuple[Cleaned, bool]] = []  # each block, and whether it is loud
        self._background_power = np.inf
        self._found_at_s: float | None = None

    def pass_on(self, mic: bytes, reference: np.ndarray, cleaned: Cleaned) -> Cleaned:
        """The output that is due: mostly `cleaned`, but it may be less or more."""
        if self.is_over or not mic:
            return cleaned
        mic_power = _power(mic)
        self._background_power = min(self._background_power, mic_power)
        if not self._references and not np.mean(reference**2) > PLAYING_POWER:
            return cleaned
        self._mic += mic
        self._references.append(reference)
        played_s, delay_ms = self._seconds(self._mic), self._canceller.stats.delay_ms
        quiet_power = max(AUDIBLE_POWER, LEAKED_SHARE * mic_power, ABOVE_BACKGROUND * self._background_power)
        self._held.append((cleaned, _power(cleaned.audio) > quiet_power))
        if delay_ms is None:
            is_too_late = played_s > MAX_DELAY_MS / 1000 + SEARCH_S
            return self.end() if is_too_late else self._release(SEARCH_S)
        self._found_at_s = self._found_at_s or played_s
        released = self._release(np.inf)
        if played_s < self._found_at_s + LEARNING_S:
            return released
        if held_frames := len(self._all_held()):
            released += self._cancelled_again(max(delay_ms, 0) / 1000, held_frames)
        self.end()
        return released

    def end(self) -> Cleaned:
        """Returns what was still held."""
        held = self._all_held()
        self._held, self._mic, self._references, self.is_over = [], b"", [], True
        return held

    def _release(self, longest_s: float) -> Cleaned:
        """The oldest blocks, while they are quiet or have waited that long."""
        released = Cleaned()
        while self._held and (not self._held[0][1] or self._seconds(self._all_held().audio) > longest_s):
            released += self._held.pop(0)[0]
        return released

    def _all_held(self) -> Cleaned:
        return sum((block for block, _ in self._held), Cleaned())

    def _cancelled_again(self, delay_s: float, last_frames: int) -> Cleaned:
        """The canceller ends where it was. Copying it would take long enough to starve a sound card."""
        canceller = self._canceller
        frames = round((delay_s + RINGING_S) * canceller.sample_rate)  # In these it forgets the present.
        canceller.process(
            bytes(2 * canceller.mic_channels * frames), bytes(2 * canceller.reference_channels * frames)
        )
        reference, last_bytes = np.concatenate(self._references), 2 * canceller.mic_channels * last_frames
        canceller.process(self._mic[:-last_bytes], reference[:-last_frames])
        return clean(canceller, self._mic[-last_bytes:], reference[-last_frames:])

    def _seconds(self, audio: bytes) -> float:
        return len(audio) / (2 * self._canceller.mic_channels * self._canceller.sample_rate)


def _power(audio: bytes) -> float:
    return float(np.mean((np.frombuffer(audio, "<i2") / INT16_FULL_SCALE) ** 2))
