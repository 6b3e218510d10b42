"""Tells a voice activity detector how probable a voice was in the audio that a filter handed on.

A detector gets that audio later, through queues, and perhaps between other participants' audio. So the
probability is filed under the audio itself.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.integrations.cleaned import Cleaned

KEPT_BLOCKS = 500  # 5 s or more
WINDOW_S = 0.02
NO_VOICE_PROBABILITY = 0.05


class VoiceRecord:
    def __init__(self, options: Mapping[str, Any]) -> None:
        if not options.get("suppress", True):
            raise EchoCfbError("the suppressor is what detects a voice, so leave out suppress=False")
        self._by_audio: dict[int, np.ndarray] = {}
        self._latest = 0.0

    def add(self, cleaned: Cleaned) -> None:
        if len(cleaned):
            self._by_audio.pop(key := hash(cleaned.audio), None)
            self._by_audio[key] = cleaned.voice_probability
            self._latest = cleaned.voice_probability[-1]
            if len(self._by_audio) > KEPT_BLOCKS:
                del self._by_audio[next(iter(self._by_audio))]

    def look_up(self, audio: bytes, frames: int) -> Cleaned:
        """Audio that was changed on its way gets the latest probability, unless it was silenced."""
        known = self._by_audio.get(hash(audio))
        if known is None or len(known) != frames:
            known = np.full(frames, self._latest if any(audio) else 0.0, np.float32)
        return Cleaned(audio, known)


class VoiceWindows:
    """Cuts one detector's stream into windows, and gives each a confidence.

    The probability is wary and dips within words. So its peak stands until the voice has clearly gone.
    """

    def __init__(self, record: VoiceRecord) -> None:
        self._record, self._waiting, self._peak = record, Cleaned(), 0.0

    def add(self, audio: bytes, frames: int) -> None:
        self._waiting += self._record.look_up(audio, frames)

    def take(self, frames: int) -> tuple[bytes, float] | None:
        if len(self._waiting) < frames:
            return None
        window, self._waiting = self._waiting.split(frames)
        probability = float(window.voice_probability.max())
        self._peak = max(self._peak, probability) if probability > NO_VOICE_PROBABILITY else probability
        return window.audio, self._peak
