"""Holds the microphone back, so that a reference that comes late is in time after all."""

import numpy as np

from echocfb.compiled import Floats2, State, routine, zeros
from echocfb.pcm import INT16_FULL_SCALE


class MicDelay(State):
    held: Floats2  # (channel, frame), a ring at a full scale of 1
    oldest: int

    def __init__(self, channels: int, delay_frames: int) -> None:
        self.held = zeros(channels, delay_frames)


@routine
def hold_back(delay: MicDelay, mic: Floats2, frames: int, is_int16: bool) -> None:
    """Delay the first frames of (channel, frame) in place. Their scale may differ from call to call."""
    length, full_scale = delay.held.shape[1], np.float32(INT16_FULL_SCALE if is_int16 else 1)
    if length == 0:
        return
    for channel in range(len(mic)):
        held, at = delay.held[channel], delay.oldest
        for n in range(frames):
            held[at], mic[channel, n] = mic[channel, n] / full_scale, held[at] * full_scale
            at = at + 1 if at + 1 < length else 0
    delay.oldest = (delay.oldest + frames) % length
