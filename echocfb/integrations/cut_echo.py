"""Mutes the click that an interrupted sentence leaves.

Nobody knows how much the far device still had in its buffer, so the reference stops a little before or after
the sound does. The difference cannot be cancelled. It is turned down, but only while nobody talks.
"""

import math

import numpy as np

from echocfb.integrations.cleaned import Cleaned
from echocfb.push_canceller.canceller import PushCanceller

UNCERTAIN_S = 0.1  # on either side of the cut
FADE_S = 0.01
GAIN = 0.1
# Voice probabilities. A hint of a voice beforehand counts, but the click itself gives such a hint.
POSSIBLE_VOICE, LIKELY_VOICE = 0.1, 0.5
VOICE_HOLD_S = 1.0
HINT_HOLD_S = 0.3  # a faint voice keeps giving hints, and a remnant of echo does not


class CutEcho:
    """Its times are positions in the canceller's output."""

    def __init__(self, canceller: PushCanceller, sample_rate: int) -> None:
        self._canceller, self._sample_rate = canceller, sample_rate
        self._now_s = 0.0
        self._echo_at_s = self._spared_until_s = -math.inf

    def expect(self, ahead_s: float) -> None:
        """The reference is cut off after this much more."""
        canceller = self._canceller
        if (
            delay_ms := canceller.stats.delay_ms
        ) is not None and canceller.stats.voice_probability is not None:
            latency_s = canceller.latency_samples / self._sample_rate
            self._echo_at_s = self._now_s + ahead_s + delay_ms / 1000 + latency_s

    def pass_on(self, cleaned: Cleaned) -> Cleaned:
        start_s, rate = self._now_s, self._sample_rate
        self._now_s += len(cleaned) / rate
        if not len(cleaned):
            return cleaned
        is_near = start_s - UNCERTAIN_S - FADE_S < self._echo_at_s < self._now_s + UNCERTAIN_S + FADE_S
        probability = cleaned.voice_probability.max()
        if probability > LIKELY_VOICE:
            self._spared_until_s = self._now_s + VOICE_HOLD_S
        elif probability > POSSIBLE_VOICE and not is_near:
            self._spared_until_s = max(self._spared_until_s, self._now_s + HINT_HOLD_S)
        if not is_near or self._now_s < self._spared_until_s:
            return cleaned
        distances_s = np.abs(start_s + np.arange(len(cleaned)) / rate - self._echo_at_s)
        gains = np.interp(distances_s, (UNCERTAIN_S, UNCERTAIN_S + FADE_S), (GAIN, 1.0))
        frames = np.frombuffer(cleaned.audio, "<i2").reshape(len(cleaned), -1)
        return Cleaned(np.round(frames * gains[:, None]).astype("<i2").tobytes(), cleaned.voice_probability)
