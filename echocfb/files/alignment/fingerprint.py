"""What is kept of a recording to line it up: its sound below 4 kHz, and features that survive a room.

A frame's features say which bands rose and fell, against their neighbours. No gain or equaliser changes
that, and unrelated speech shares little of it, since what all bands do together is taken out.
"""

import itertools
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocfb.files.resampling import resampled
from echocfb.files.source import BLOCK_FRAMES, Blocks
from echocfb.files.spool import Spool

SOUND_RATE = 8_000
HOP_SAMPLES, FRAME_SAMPLES = 256, 768
HOP_S = HOP_SAMPLES / SOUND_RATE
FIRST_BIN, BINS_PER_BAND, BANDS = 24, 4, 64  # 250 to 2,900 Hz, fine enough to follow a voice's harmonics
RISE_FRAMES = 2
# A room fills in what is far under the last and the next half second, so that counts for little.
CONTEXT_FRAMES, BAND_FLOOR, FRAME_FLOOR = 15, 0.1, 1e-4
NEIGHBOUR_BANDS = 7
LARGE_RISE = 1.5  # in nepers of power; more counts for hardly more
STILL_POWER = 0.03  # of a feature; frames with less are not scaled up to match the others
CHUNK_FRAMES = 256
LOUDEST_SAMPLE = 1e4  # half precision ends soon after

_TAPER = np.hanning(FRAME_SAMPLES).astype(np.float32)


class Fingerprint:
    """Both are worked out as far as they are read. Frame k is centred on sample k * HOP_SAMPLES."""

    def __init__(self, blocks: Blocks, sample_rate: float, channels: int) -> None:
        narrow = resampled(blocks, sample_rate, SOUND_RATE, "LQ")
        clipped = (np.clip(block, -LOUDEST_SAMPLE, LOUDEST_SAMPLE) for block in narrow)
        self.sound = Spool(clipped, channels, np.float16)
        self.features = Spool(_feature_blocks(self.sound), BANDS)

    def sped_up(self, factor: float) -> "Fingerprint":
        starts = itertools.takewhile(lambda at: self.sound.rows_from(at, 1), itertools.count(0, BLOCK_FRAMES))
        blocks = (self.sound.read(start, BLOCK_FRAMES) for start in starts)
        return Fingerprint(blocks, SOUND_RATE * factor, self.sound.columns)


def _feature_blocks(sound: Spool) -> Blocks:
    margin = CONTEXT_FRAMES + RISE_FRAMES
    return (features_of(chunk)[margin:-margin] for chunk in chunks(sound, margin))


def chunks(sound: Spool, margin: int) -> Blocks:
    """The samples of a few hundred frames at a time, and of `margin` more frames on either side."""
    for first in itertools.count(0, CHUNK_FRAMES):
        frames = -(-sound.rows_from(first * HOP_SAMPLES, CHUNK_FRAMES * HOP_SAMPLES) // HOP_SAMPLES)
        if not frames:
            return
        start = (first - margin) * HOP_SAMPLES - FRAME_SAMPLES // 2
        yield sound.read(start, samples_for(frames + 2 * margin))


def samples_for(frames: int) -> int:
    return (frames - 1) * HOP_SAMPLES + FRAME_SAMPLES


def features_of(sound: np.ndarray) -> np.ndarray:
    """(frame, band) from (sample, channel). A frame's norm is at most 1."""
    powers = band_powers(sound)
    usual = _averaging(len(powers), CONTEXT_FRAMES) @ powers
    levels = np.log(powers + BAND_FLOOR * usual + FRAME_FLOOR * usual.mean(axis=1, keepdims=True) + 1e-20)
    rises = np.zeros_like(levels)
    rises[1:-1] = levels[RISE_FRAMES:] - levels[:-RISE_FRAMES]
    rises = np.tanh((rises - rises @ _averaging(BANDS, NEIGHBOUR_BANDS).T) / LARGE_RISE)
    return rises / np.sqrt(np.sum(rises**2, axis=1, keepdims=True) + STILL_POWER * BANDS)


def band_powers(sound: np.ndarray) -> np.ndarray:
    """(frame, band). Channel by channel, since the sum of an anti-phase pair is silence."""
    return np.sum([_channel_powers(channel) for channel in sound.T], axis=0)


def _channel_powers(samples: np.ndarray) -> np.ndarray:
    spectra = np.fft.rfft(sliding_window_view(samples, FRAME_SAMPLES)[::HOP_SAMPLES] * _TAPER)
    powers = np.abs(spectra[:, FIRST_BIN : FIRST_BIN + BANDS * BINS_PER_BAND]).astype(np.float32) ** 2
    return powers.reshape(-1, BANDS, BINS_PER_BAND) @ np.ones(BINS_PER_BAND, np.float32)


@lru_cache(4)
def _averaging(size: int, reach: int) -> np.ndarray:
    """The matrix that takes a moving mean."""
    is_near = np.abs(np.arange(size)[:, None] - np.arange(size)) <= reach
    return (is_near / is_near.sum(axis=1, keepdims=True)).astype(np.float32)
