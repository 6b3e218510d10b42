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


class Buffers(State):
    """Each is (channel, frame), and holds int16 samples unscaled."""

    mic: Floats2
    reference: Floats2
    output: Floats2
    linear: Floats2  # As late as the output.
    voice_probability: Floats2
    is_pushed: bool  # The kernel takes the reference from the queue.
    frames: int  # In use.
    later_frames: int  # Of the host's call, if it was cut into pieces.
    mic_is_int16: bool  # And so the output and the linear output.
    reference_is_int16: bool
    wants_all: bool  # Also the linear output and the voice probability.
    runs_backwards: bool

    def __init__(self, mic_channels: int, reference_channels: int) -> None:
        self.mic, self.output, self.linear, self.voice_probability = reserved(
            4, mic_channels, CAPACITY_FRAMES
        )
        self.reference = reserved(reference_channels, CAPACITY_FRAMES)


def shaped_like(model: np.ndarray, buffer: Floats2) -> np.ndarray:
    """A view of a buffer, as (frames,) or (frames, channels)."""
    return buffer[0, : len(model)] if model.ndim == 1 else buffer[:, : len(model)].T


@routine
def channel_at(buffers: Buffers, turn: int) -> int:
    """Each call begins with the channel that the last one ended with, whose state is still in the cache."""
    buffers.runs_backwards ^= turn == 0
    return len(buffers.mic) - 1 - turn if buffers.runs_backwards else turn


@routine
def audible(sample: np.float32) -> np.float32:
    """NaN, infinity and denormals become silence."""
    is_audible = (abs(sample) > np.float32(TINY_AMPLITUDE)) & (abs(sample) < np.float32(MAX_AMPLITUDE))
    return sample if is_audible else np.float32(0)


@routine
def read_in(source: Floats1, is_int16: bool, target: Floats1) -> None:
    """Bring samples to a full scale of 1."""
    scale = np.float32(1 / INT16_FULL_SCALE if is_int16 else 1)
    for n in range(len(target)):
        target[n] = audible(source[n]) * scale


@routine
def write_out(
    buffers: Buffers,
    channel: int,
    start: int,
    stop: int,
    output: Floats1,
    linear: Floats1,
    probability: float,
) -> None:
    _write(output, buffers.mic_is_int16, buffers.output[channel, start:stop])
    if buffers.wants_all:
        _write(linear, buffers.mic_is_int16, buffers.linear[channel, start:stop])
        for n in range(start, stop):
            buffers.voice_probability[channel, n] = probability


@routine
def _write(source: Floats1, is_int16: bool, target: Floats1) -> None:
    full_scale = np.float32(INT16_FULL_SCALE)
    for n in range(len(target)):
        rounded = min(max(np.rint(source[n] * full_scale), -full_scale), full_scale - np.float32(1))
        target[n] = rounded if is_int16 else source[n]
