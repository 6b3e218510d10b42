"""Decides how much of the result waits for its reader: enough to bridge our late blocks, and no more."""

import math
from statistics import fmean, median_low

import numpy as np

from echocfb.live.clocks.pauses import Pauses
from echocfb.live.clocks.stretching import GENTLE_SHARE, Stretcher, stretched
from echocfb.live.counters import Dropouts

FIRST_S, LARGEST_S = 0.025, 0.2
GROWTH = 1.5
SETTLING_S = 1.0  # one stall must not count as more
CALM_S = 60.0  # how long a smaller buffer must have been ample, before it is taken
WINDOW_S = 0.25  # over which the queue's level is taken
SLACK_S = 0.003  # the level moves in whole blocks, so anything this near the target is left alone
SCATTER_S = 0.025  # a level further than this from the median belongs to a stall
PAUSE_SHARE = 0.03  # how much a pause may be stretched
URGENT_SHARE = 0.01  # and speech, rather than run dry or be late: a sixth of a semitone
LATE_S = 0.05  # a backlog that people notice
JUMP_S = 0.3  # a call is better off without a larger backlog
AMPLE_SHARE = 0.75  # of the buffer, the most that the level may dip


def _usual(levels_s: list[float]) -> float:
    """The median alone flips by a whole cycle while our blocks race the server's."""
    median_s = median_low(levels_s)
    return fmean(level_s for level_s in levels_s if abs(level_s - median_s) <= SCATTER_S)


class JitterBuffer:
    """Grows when the queue runs dry, and shrinks once the machine is calm, unless it has a `fixed_s`."""

    def __init__(self, sample_rate: int, dropouts: Dropouts, fixed_s: float | None = None) -> None:
        self.size_s = fixed_s or FIRST_S
        self._smallest_s, self._largest_s = self.size_s, fixed_s or LARGEST_S
        self._sample_rate = sample_rate
        self._dropouts = dropouts
        self._stretcher = Stretcher()
        self._pauses = Pauses()
        self._held: list[np.ndarray] | None = []  # while the buffer fills
        self._frames_to_skip = self._underruns = 0
        self._levels_s: list[float] = []
        self._window_end_s = self._settled_at_s = self._calm_since_s = -math.inf

    def note_underruns(self, total: int, now_s: float) -> None:
        """For a reader that counts how often it has found the queue empty."""
        if total > self._underruns:
            self._underruns = total
            self.note_underrun(now_s)

    def rest(self) -> None:
        """The audio stops on purpose, so an empty queue is no dropout."""
        self._held = []

    def note_underrun(self, now_s: float) -> None:
        """The server found the queue empty, and played silence."""
        if self._held is not None:
            return
        self._held = []
        self._dropouts.note(now_s)
        if now_s >= self._settled_at_s:
            self.size_s = min(GROWTH * self.size_s, self._largest_s)
            self._settled_at_s = now_s + SETTLING_S

    def fit(self, frames: np.ndarray, queued_frames: int, now_s: float) -> np.ndarray:
        """What to add to the queue in place of `frames`, which may be nothing."""
        if self._held is not None:
            return self._fill(self._held, frames, queued_frames, now_s)
        was_pause = self._pauses.is_on
        self._pauses.hear(frames)
        if was_pause and not self._pauses.is_on:
            self._stretcher.plan(0)
        self._watch_level(queued_frames / self._sample_rate, now_s)
        skipped = min(self._frames_to_skip, len(frames))
        self._frames_to_skip -= skipped
        frames = frames[skipped:]
        return stretched(frames, len(frames) - self._stretcher.extra_frames(len(frames)))

    def _fill(
        self, held: list[np.ndarray], frames: np.ndarray, queued_frames: int, now_s: float
    ) -> np.ndarray:
        is_full = queued_frames + sum(map(len, held)) >= self.size_s * self._sample_rate
        held.append(frames)
        if not is_full:
            return frames[:0]
        self._held, self._calm_since_s = None, now_s
        self._frames_to_skip = 0
        self._stretcher.plan(0)
        self._begin_window(now_s)
        return np.concatenate(held)

    def _watch_level(self, level_s: float, now_s: float) -> None:
        if self._frames_to_skip:
            self._begin_window(now_s)
            return
        self._levels_s.append(level_s)
        if now_s < self._window_end_s:
            return
        usual_s = _usual(self._levels_s)
        self._shrink_if_calm(usual_s - min(self._levels_s), now_s)
        self._pauses.end_window()
        self._correct(usual_s - self.size_s, now_s)
        self._begin_window(now_s)

    def _correct(self, excess_s: float, now_s: float) -> None:
        excess_frames = round(excess_s * self._sample_rate)
        self._stretcher.plan(0)
        if excess_s > JUMP_S:
            self._frames_to_skip = excess_frames
            self._dropouts.suspect(now_s)
        elif self._pauses.is_on and abs(excess_s) > SLACK_S:
            self._stretcher.plan(excess_frames, PAUSE_SHARE)
        elif abs(excess_s) > self.size_s / 2:
            self._stretcher.plan(excess_frames, GENTLE_SHARE if 0 < excess_s < LATE_S else URGENT_SHARE)

    def _shrink_if_calm(self, dip_s: float, now_s: float) -> None:
        smaller_s = max(self.size_s / GROWTH, self._smallest_s)
        if dip_s > AMPLE_SHARE * smaller_s:
            self._calm_since_s = now_s
        elif now_s - self._calm_since_s > CALM_S:
            self.size_s, self._calm_since_s = smaller_s, now_s

    def _begin_window(self, now_s: float) -> None:
        self._levels_s.clear()
        self._window_end_s = now_s + WINDOW_S
