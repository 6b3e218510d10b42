"""Samples as files store them. libsndfile rounds down and lets u-law wrap, so we round and clip first."""

import io
from functools import cache

import numpy as np
import soundfile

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
ANY_RATE = 16_000  # headerless coding does not depend on the rate, but libsndfile wants one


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
    levels = quantize(samples, subtype).ravel()
    sample_bytes = WAV_CODINGS[subtype][1]
    if subtype in ("ALAW", "ULAW"):
        return _companded(subtype)[levels.view(np.uint16)].tobytes()
    if subtype in ("FLOAT", "DOUBLE"):
        return levels.astype(f"<f{sample_bytes}").tobytes()
    columns = levels.astype(levels.dtype.newbyteorder("<")).view(np.uint8).reshape(-1, levels.itemsize)
    high_bytes = columns[:, -sample_bytes:]
    return (high_bytes ^ 0x80 if subtype == "PCM_U8" else high_bytes).tobytes()


def decode(data: bytes, subtype: str, channels: int) -> np.ndarray:
    """The bytes of a WAV file's data as float32 (frames, channels)."""
    sample_bytes = WAV_CODINGS[subtype][1]
    if subtype in ("FLOAT", "DOUBLE"):
        with np.errstate(all="ignore"):
            samples = np.frombuffer(data, f"<f{sample_bytes}").astype(np.float32)
    elif sample_bytes == 1:
        samples = _byte_values(subtype)[np.frombuffer(data, np.uint8)]
    elif sample_bytes == 3:
        widened = np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), (1, 0)))
        samples = widened.view("<i4").astype(np.float32) * np.float32(2.0**-31)
    else:
        step = np.float32(2.0 ** (1 - 8 * sample_bytes))
        samples = np.frombuffer(data, f"<i{sample_bytes}").astype(np.float32) * step
    return samples.reshape(-1, channels)


# Tables made once: a call to libsndfile on each block would run callbacks that swallow Ctrl-C.
@cache
def _byte_values(subtype: str) -> np.ndarray:
    codes = io.BytesIO(bytes(range(256)))
    layout = {"samplerate": ANY_RATE, "channels": 1, "format": "RAW", "subtype": subtype}
    return soundfile.read(codes, dtype="float32", **layout)[0]


@cache
def _companded(subtype: str) -> np.ndarray:
    codes = io.BytesIO()
    soundfile.write(codes, np.arange(2**16, dtype=np.uint16).view(np.int16), ANY_RATE, subtype, format="RAW")
    return np.frombuffer(codes.getvalue(), np.uint8)
