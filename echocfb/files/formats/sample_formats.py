"""Samples as files store them. libsndfile rounds down and lets u-law wrap, so we round and clip first."""

import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import soundfile

from echocfb.pcm import to_float32

# libsndfile's subtype: (WAV format tag, bytes a sample)
WAV_CODINGS = {
    "PCM_U8": (1, 1),
    "PCM_16": (1, 2),
    "PCM_24": (1, 3),
    "PCM_32": (1, 4),
    "FLOAT": (3, 4),
    "DOUBLE": (3, 8),
    "ALAW": (6, 1),
    "ULAW": (7, 1),
}
INTEGER_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ALAW": 16, "ULAW": 16}
NUMPY_TYPES = {"PCM_16": "<i2", "FLOAT": "<f4"}  # these need no coder, so live audio waits for no thread
HEADERLESS = {"format": "RAW", "endian": "LITTLE", "samplerate": 16_000}  # any rate gives the same bytes


def quantize(samples: np.ndarray, subtype: str) -> np.ndarray:
    """Float samples as an array that libsndfile stores in `subtype` without rounding them again."""
    samples = np.nan_to_num(samples, posinf=1.0, neginf=-1.0)
    if subtype in ("FLOAT", "DOUBLE"):
        return samples
    if subtype not in INTEGER_BITS:
        return np.clip(samples, -1.0, 1.0)
    bits = INTEGER_BITS[subtype]
    full_scale = 2 ** (bits - 1)
    lowest = 1 - full_scale if subtype in ("ALAW", "ULAW") else -full_scale
    levels = np.clip(np.rint(samples.astype(np.float64) * full_scale), lowest, full_scale - 1)
    return levels.astype(np.int16) << (16 - bits) if bits <= 16 else levels.astype(np.int32) << (32 - bits)


def encode(samples: np.ndarray, subtype: str) -> bytes:
    """Float frames as the bytes of a WAV file's data."""
    levels, data = quantize(samples, subtype).ravel(), io.BytesIO()
    if subtype in NUMPY_TYPES:
        return levels.astype(NUMPY_TYPES[subtype]).tobytes()
    _call_sndfile(soundfile.write, data, subtype, data=levels)
    return data.getvalue()


def decode(data: bytes, subtype: str, channels: int) -> np.ndarray:
    """The bytes of a WAV file's data as float32 (frames, channels)."""
    if subtype in NUMPY_TYPES:
        return to_float32(np.frombuffer(data, NUMPY_TYPES[subtype])).reshape(-1, channels)
    samples, _ = _call_sndfile(soundfile.read, io.BytesIO(data), subtype, channels=1, dtype="float32")
    return samples.reshape(-1, channels)


def _call_sndfile(action: Callable[..., Any], file: io.BytesIO, subtype: str, **keywords: Any) -> Any:
    """Off the main thread, because Ctrl-C raised inside one of libsndfile's callbacks would be swallowed."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(action, file, subtype=subtype, **HEADERLESS, **keywords).result()
