"""Where a call's samples cross between Python and the kernels."""

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, routine
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import TINY_AMPLITUDE
from echocfb.pcm import INT16_FULL_SCALE

# Longer calls are cut into pieces of this size.
CAPACITY_FRAMES = 8192
# Letting go of the GIL pays on long calls; on short ones, getting it back can take milliseconds.
LONG_CALL_FRAMES = 4096
# Floats may come at the scale of 16-bit integers. Anything beyond that is a fault, not audio.
MAX_AMPLITUDE = 1e5

Views = tuple[np.ndarray, np.ndarray, np.ndarray]


class Buffers(State):
    """Each is (channel, frame), and holds int16 samples unscaled."""

    mic: Floats2
    reference: Floats2
    output: Floats2
    frames: int  # In use.
    mic_is_int16: bool  # And so the output.
    reference_is_int16: bool
    runs_backwards: bool

    def __init__(self, mic_channels: int, reference_channels: int) -> None:
        self.mic, self.output = reserved(2, mic_channels, CAPACITY_FRAMES)
        self.reference = reserved(reference_channels, CAPACITY_FRAMES)

    def prepare_for(self, mic: np.ndarray, reference: np.ndarray) -> Views:
        """Take on the arrays' length and types. Returns the three buffers, shaped like them."""
        self.frames = len(mic)
        self.mic_is_int16, self.reference_is_int16 = mic.dtype.kind == "i", reference.dtype.kind == "i"

        def like(model: np.ndarray, buffer: Floats2) -> np.ndarray:
            return buffer[0, : len(model)] if model.ndim == 1 else buffer[:, : len(model)].T

        return like(mic, self.mic), like(reference, self.reference), like(mic, self.output)


@routine
def channel_at(buffers: Buffers, turn: int) -> int:
    """Each call begins with the channel that the last one ended with, whose state is still in the cache."""
    buffers.runs_backwards ^= turn == 0
    return len(buffers.mic) - 1 - turn if buffers.runs_backwards else turn


@routine
def read_in(source: Floats1, is_int16: bool, target: Floats1) -> None:
    """Bring samples to a full scale of 1. NaN, infinity and denormals become silence."""
    scale = np.float32(1 / INT16_FULL_SCALE if is_int16 else 1)
    for n in range(len(target)):
        audible = (abs(source[n]) > np.float32(TINY_AMPLITUDE)) & (abs(source[n]) < np.float32(MAX_AMPLITUDE))
        target[n] = source[n] * scale if audible else np.float32(0)


@routine
def write_out(buffers: Buffers, channel: int, start: int, stop: int, source: Floats1) -> None:
    target, is_int16 = buffers.output[channel, start:stop], buffers.mic_is_int16
    full_scale = np.float32(INT16_FULL_SCALE)
    for n in range(len(target)):
        rounded = min(max(np.rint(source[n] * full_scale), -full_scale), full_scale - np.float32(1))
        target[n] = rounded if is_int16 else source[n]
