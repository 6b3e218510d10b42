"""The forms in which audio enters and leaves the API."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from echocfb.errors import EchoCfbError

Audio = TypeVar("Audio", NDArray[np.float32], NDArray[np.float64], NDArray[np.int16], bytes, bytearray)
AnyAudio = NDArray[np.float32] | NDArray[np.float64] | NDArray[np.int16] | bytes | bytearray

INT16_FULL_SCALE = 32768
_SAMPLE_TYPES = (np.float32, np.float64, np.int16)


def as_frames(audio: object, channels: int, name: str) -> NDArray[Any]:
    """A checked view of `audio` with the shape (frames, channels), in its own sample type."""
    if isinstance(audio, np.ndarray):
        if audio.dtype.type not in _SAMPLE_TYPES:
            raise EchoCfbError(f"{name} must hold float32, float64 or int16 samples, not {audio.dtype}")
        if audio.ndim == 1 and channels == 1:
            return audio[:, None]
        if audio.ndim == 2 and audio.shape[1] == channels:
            return audio
        wanted = "(frames,) or (frames, 1)" if channels == 1 else f"(frames, {channels})"
        raise EchoCfbError(f"{name} has shape {audio.shape}, but {name}_channels={channels} needs {wanted}")
    if isinstance(audio, bytes | bytearray):
        if len(audio) % (2 * channels):
            raise EchoCfbError(
                f"{name} has {len(audio)} bytes: not a whole number of {channels}-channel int16 frames"
            )
        return np.frombuffer(audio, "<i2").reshape(-1, channels)
    raise EchoCfbError(f"{name} must be a numpy array or int16 bytes, not {type(audio).__name__}")


def to_float32(frames: NDArray[Any]) -> NDArray[np.float32]:
    """A copy with full scale at 1."""
    floats = frames.astype(np.float32)
    if frames.dtype.kind == "i":
        floats /= INT16_FULL_SCALE
    return floats


def in_form_of(model: Audio, frames: NDArray[Any]) -> Audio:
    """Frames that already have the model's sample type, as bytes or in the model's dimensions."""
    if isinstance(model, np.ndarray):
        return frames[:, 0] if model.ndim == 1 else frames
    return type(model)(frames.tobytes())
