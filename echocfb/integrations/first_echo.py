"""Keeps the first syllable of an agent's greeting from coming back to it.

Until the delay is found, about 0.1 s after the first echo arrives, that echo cannot be told from a caller
who starts to talk. Muting either would cost words, so a sound that gets through then is held until the
delay is known, and cancelled again with it. This happens only at the start of a call.
"""

from copy import deepcopy

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.limits import MAX_DELAY_MS
from echocfb.pcm import INT16_FULL_SCALE

PLAYING_POWER = 1e-6  # -60 dBFS
AUDIBLE_POWER = 1e-7
LEAKED_SHARE = 1e-3  # of the microphone's power
ABOVE_BACKGROUND = 4.0
LONGEST_HOLD_S = 0.3
LEARNING_S = 0.1  # after the delay is found
RINGING_S = 0.25


class FirstEcho:
    """Follows one canceller's stream of int16 bytes."""

    def __init__(self, canceller: EchoCanceller) -> None:
        self.is_over = False
        self._canceller = canceller
        self._mic = b""  # like `_references`, since playback began
        self._references: list[np.ndarray] = []
        self._held = b""
        self._background_power = np.inf
        self._found_at_s: float | None = None

    def pass_on(self, mic: bytes, reference: np.ndarray, clean: bytes) -> bytes:
        """The output that is due: `clean`, nothing, or all that was held."""
        if self.is_over or not mic:
            return clean
        mic_power = _power(mic)
        self._background_power = min(self._background_power, mic_power)
        if not self._references and not np.mean(reference**2) > PLAYING_POWER:
            return clean
        self._mic += mic
        self._references.append(reference)
        played_s, delay_ms = self._seconds(self._mic), self._canceller.stats.delay_ms
        quiet_power = max(AUDIBLE_POWER, LEAKED_SHARE * mic_power, ABOVE_BACKGROUND * self._background_power)
        if self._held or _power(clean) > quiet_power:
            self._held, clean = self._held + clean, b""
        if delay_ms is None:
            if played_s > MAX_DELAY_MS / 1000 + LONGEST_HOLD_S:
                return self.end() + clean
            if self._seconds(self._held) >= LONGEST_HOLD_S:
                self._held, clean = b"", self._held
            return clean
        self._found_at_s = self._found_at_s or played_s
        if played_s < self._found_at_s + LEARNING_S:
            return clean
        if self._held:
            self._held = self._cancelled_again(max(delay_ms, 0) / 1000)[-len(self._held) :]
        return self.end() + clean

    def end(self) -> bytes:
        """Returns what was still held."""
        held, self._held, self._mic, self._references = self._held, b"", b"", []
        self.is_over = True
        return held

    def _cancelled_again(self, delay_s: float) -> bytes:
        twin = deepcopy(self._canceller)
        frames = round(
            (delay_s + RINGING_S) * twin.sample_rate
        )  # of silence, in which it forgets the present
        twin.process(bytes(2 * twin.mic_channels * frames), bytes(2 * twin.reference_channels * frames))
        return twin.process(self._mic, np.concatenate(self._references))

    def _seconds(self, audio: bytes) -> float:
        return len(audio) / (2 * self._canceller.mic_channels * self._canceller.sample_rate)


def _power(audio: bytes) -> float:
    return float(np.mean((np.frombuffer(audio, "<i2") / INT16_FULL_SCALE) ** 2))
