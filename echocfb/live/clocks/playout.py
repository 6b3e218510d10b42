"""Carries the output from the microphone's clock to an output device's."""

import math

import numpy as np

from echocfb.live.clocks.ring import Ring
from echocfb.live.clocks.stretching import Stretcher, stretched
from echocfb.live.counters import Dropouts

WINDOW_S = 1.0  # over which the queue's lowest level is taken
JUMP_S = 0.1  # a larger backlog is from a stall, and would take a minute to stretch away


class Playout:
    """Reads a ring a cushion behind its writer. Drift is taken up by stretching blocks a frame at a time."""

    def __init__(self, ring: Ring, sample_rate: int, cushion_s: float, dropouts: Dropouts) -> None:
        self._ring = ring
        self._dropouts = dropouts
        self._cushion_frames = round(cushion_s * sample_rate)
        self._window_frames = round(WINDOW_S * sample_rate)
        self._jump_frames = round(JUMP_S * sample_rate) + self._cushion_frames
        self._position = 0
        self._filling = True
        self._stretcher = Stretcher()
        self._lowest_spare = math.inf
        self._frames_in_window = 0

    def take(self, count: int, now_s: float) -> np.ndarray:
        spare = self._ring.written - self._position - count
        if spare < 0 and not self._filling:
            self._filling = True
            self._dropouts.note(now_s)
        if self._filling:
            if spare < self._cushion_frames:
                return np.zeros((count, self._ring.channels), np.float32)
            self._filling = False
            self._stretcher.plan(0)
            self._begin_window()
        extra = min(self._stretcher.extra_frames(count), spare)
        frames = self._ring.read(self._position, count + extra)
        self._position += count + extra
        self._watch_level(spare - extra, count, now_s)
        return stretched(frames, count)

    def _watch_level(self, spare: int, count: int, now_s: float) -> None:
        self._lowest_spare = min(self._lowest_spare, spare)
        self._frames_in_window += count
        if self._frames_in_window < self._window_frames:
            return
        excess = int(self._lowest_spare) - self._cushion_frames
        if excess > self._jump_frames:
            self._position += excess
            self._dropouts.suspect(now_s)
        # The level moves in whole blocks, so anything near the cushion is left alone.
        is_off = self._cushion_frames / 2 < abs(excess) <= self._jump_frames
        self._stretcher.plan(excess if is_off else 0)
        self._begin_window()

    def _begin_window(self) -> None:
        self._lowest_spare = math.inf
        self._frames_in_window = 0
