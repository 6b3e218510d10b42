"""Tells when a stream holds only its background, so that stretching it touches no word."""

from collections import deque

import numpy as np

REMEMBERED_WINDOWS = 40
PAUSE_RISE = 2.0  # 3 dB: a window's power over that of the quietest
ONSET_RISE = 10.0  # 10 dB: a single block's, which scatters more
SILENT_POWER = 1e-7  # -70 dBFS, as while an echo is removed: a pause, however quiet others were


class Pauses:
    def __init__(self) -> None:
        self.is_on = False
        self._powers: deque[float] = deque(maxlen=REMEMBERED_WINDOWS)
        self._pause_power = SILENT_POWER
        self._energy, self._samples = 0.0, 0

    def hear(self, frames: np.ndarray) -> None:
        """A pause ends with the first loud block."""
        energy = float(np.square(frames).sum())
        self._energy += energy
        self._samples += frames.size
        self.is_on = self.is_on and energy <= ONSET_RISE * self._pause_power * frames.size

    def end_window(self) -> None:
        """A pause begins only here, after a whole window that was quiet."""
        self._powers.append(self._energy / max(self._samples, 1))
        self._pause_power = max(min(self._powers), SILENT_POWER)
        self.is_on = self._powers[-1] <= PAUSE_RISE * self._pause_power
        self._energy, self._samples = 0.0, 0
