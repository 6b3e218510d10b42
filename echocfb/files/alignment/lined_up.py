"""A reference, read in the microphone's time."""

import bisect

import numpy as np

from echocfb.files.alignment.time_map import Piece
from echocfb.files.tape import Tape


class LinedUp:
    """Reads move forwards, but for `kept_s`. `pieces` may grow, and its last piece may get an end."""

    def __init__(self, tape: Tape, sample_rate: int, pieces: list[Piece], kept_s: float) -> None:
        self._tape, self._sample_rate, self._pieces = tape, sample_rate, pieces
        self._kept_frames = round(kept_s * sample_rate)
        tape.forget_before(-self.shift_frames(0) - self._kept_frames)

    def number_at(self, frame: int) -> int:
        """Of the last piece to have begun."""
        return (
            bisect.bisect_right(self._pieces, frame / self._sample_rate, key=lambda piece: piece.start_s) - 1
        )

    def shift_frames(self, number: int) -> int:
        return round(self._pieces[number].shift_s * self._sample_rate)

    def read(self, start: int, frames: int) -> np.ndarray:
        stretch = np.zeros((frames, self._tape.channels), np.float32)
        for number in range(self.number_at(start), self.number_at(start + frames) + 1):
            piece = self._pieces[number]
            edges = np.array([piece.start_s, piece.end_s]) * self._sample_rate
            first, last = np.clip(edges, start, start + frames).round().astype(int).tolist()
            if first < last:
                self._tape.forget_before(first - self.shift_frames(number) - self._kept_frames)
                stretch[first - start : last - start] = self.read_as(number, first, last - first)
        return stretch

    def read_as(self, number: int, start: int, frames: int) -> np.ndarray:
        """As if that piece had no ends."""
        return self._tape.read(start - self.shift_frames(number), frames)
