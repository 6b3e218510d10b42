"""Goes through a pair ahead of the canceller: all of it if it can be read twice, or else a minute."""

import itertools
from collections.abc import Iterator

import numpy as np

from echocfb.files.alignment.likeness import WINDOW_FRAMES
from echocfb.files.alignment.passages import Passage, PassageFinder
from echocfb.files.alignment.search import SECTION_WINDOWS, Match, Search
from echocfb.files.alignment.sketch import HOP_S, Sketch
from echocfb.files.alignment.time_map import TimeMap

FILE_REACH_S, PIPE_REACH_S = 30 * 60, 15
PIPE_LOOK_AHEAD_S = 8  # at the least; up to a section more
SECTION_FRAMES = SECTION_WINDOWS * WINDOW_FRAMES


class Scout:
    def __init__(self, mic: Sketch, reference: Sketch, *, is_piped: bool) -> None:
        self.reach_s = PIPE_REACH_S if is_piped else FILE_REACH_S
        self.passages: list[Passage] = []
        self.time_map = TimeMap(mic, reference)
        self._look_ahead_s = PIPE_LOOK_AHEAD_S if is_piped else np.inf
        self._search, self._finder = Search(mic, reference, self.reach_s), PassageFinder(mic, reference)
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
        passages = [passage for section in sections(matches) for passage in self._finder.passages(section)]
        self.passages += passages
        self.time_map.add(passages, position_s)


def sections(matches: list[Match]) -> Iterator[list[Match]]:
    for _, section in itertools.groupby(matches, lambda match: match.start // SECTION_FRAMES):
        yield list(section)
