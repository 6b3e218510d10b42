"""Goes through a pair ahead of the canceller: all of it if it can be read twice, or else a minute."""

import numpy as np

from echocfb.files.alignment.fingerprint import HOP_S, Fingerprint
from echocfb.files.alignment.search import Search
from echocfb.files.alignment.segments import Segment, SegmentFinder
from echocfb.files.alignment.time_map import TimeMap

FILE_REACH_S, PIPE_REACH_S = 30 * 60, 15
PIPE_LOOK_AHEAD_S = 8  # at the least; up to a section more


class Aligner:
    def __init__(self, mic: Fingerprint, reference: Fingerprint, *, is_piped: bool) -> None:
        self.reach_s = PIPE_REACH_S if is_piped else FILE_REACH_S
        self.segments: list[Segment] = []
        self.time_map = TimeMap(mic, reference)
        self._look_ahead_s = PIPE_LOOK_AHEAD_S if is_piped else np.inf
        self._search, self._finder = Search(mic, reference, self.reach_s), SegmentFinder(mic, reference)
        self._has_ended = False

    @property
    def heard_s(self) -> float:
        return self._search.searched_frames * HOP_S

    def advance(self, position_s: float) -> None:
        """Call before the microphone is cancelled from this time on."""
        known_frames = self._search.searched_frames
        while not self._has_ended and self.heard_s < position_s + self._look_ahead_s:
            self._has_ended = not self._search.advance()
        if self._search.searched_frames == known_frames:
            return
        matches = [match for match in self._search.matches() if match.start >= known_frames]
        self._search.settle(self._search.searched_frames)
        segments = self._finder.segments(matches)
        self.segments += segments
        self.time_map.add(segments, position_s)
