"""Holds the microphone back, so that a reference that comes late is in time after all."""

import numpy as np

from echocfb.pcm import INT16_FULL_SCALE


class MicDelay:
    def __init__(self, channels: int, delay_frames: int) -> None:
        self._held = np.zeros((channels, delay_frames), np.float32)  # at a full scale of 1

    def apply(self, block: np.ndarray, is_int16: bool) -> None:
        """Delay a float32 (channel, frame) block in place. Its scale may differ from call to call."""
        full_scale = np.float32(INT16_FULL_SCALE if is_int16 else 1)
        known = np.concatenate([self._held, block / full_scale], axis=1)
        count = block.shape[1]
        self._held = known[:, count:]
        with np.errstate(over="ignore"):  # the engine takes an absurd sample as silence
            np.multiply(known[:, :count], full_scale, out=block)
