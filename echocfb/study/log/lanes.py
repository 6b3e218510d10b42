"""The four signals that the plot opens with: microphone, reference, output and what was removed."""

import numpy as np

from echocfb.study.overview import Overview

VOICE_FROM_HZ = 100.0  # the canceller takes away what is below the voice
# Under a signal's loud moments. Fainter than that is a pause.
PLAYING_DB, LOUD_DB, LOUD_PERCENTILE = 40.0, 20.0, 99
SILENT_LEVEL = 1e-4  # -80 dBFS
LOST_SHARE = 0.3  # of the amplitude, which is 3 dB
REVERBERATION_S = 0.4


class Lanes:
    """It follows the microphone's first channel."""

    def __init__(self, sample_rate: int, latency_samples: int) -> None:
        self.mic, self.reference, self.output = (Overview(sample_rate) for _ in range(3))
        self.removed = Overview(sample_rate, is_difference=True)
        self.delay_s = 0.0  # the longest, from the lined-up reference to its echo
        self._frames_to_skip = latency_samples
        self._waiting = np.zeros((0, 2), np.float32)  # the inputs whose output is still to come

    def add(self, mic: np.ndarray, reference: np.ndarray, output: np.ndarray) -> None:
        played = reference[:, np.abs(reference).sum(axis=0).argmax()]
        clean = output[self._frames_to_skip :, 0]
        self._frames_to_skip -= len(output) - len(clean)
        inputs = np.concatenate([self._waiting, np.column_stack([mic[:, 0], played])])
        (heard, played), self._waiting = inputs[: len(clean)].T, inputs[len(clean) :]
        self.mic.add(heard)
        self.reference.add(played)
        self.output.add(clean)
        self.removed.add(np.column_stack([heard, clean]))

    def finish(self, delay_s: float) -> None:
        self.delay_s = delay_s
        for overview in (self.mic, self.reference, self.output, self.removed):
            overview.finish()

    def playing(self) -> np.ndarray:
        """For each column, whether the reference plays, or did so recently enough to be heard still."""
        edges_s = self.reference.edges_s
        played_until_s = np.maximum.accumulate(
            np.where(_is_within(self.reference, PLAYING_DB), edges_s[1:], -np.inf)
        )
        return edges_s[:-1] < played_until_s + self.delay_s + REVERBERATION_S

    def unexplained(self) -> np.ndarray:
        """For each column, whether a loud sound was turned down that cannot have been echo."""
        is_lost = self.removed.levels(VOICE_FROM_HZ) > LOST_SHARE * self.mic.levels(VOICE_FROM_HZ)
        return is_lost & _is_within(self.mic, LOUD_DB) & ~self.playing()


def _is_within(overview: Overview, range_db: float) -> np.ndarray:
    levels = overview.levels(VOICE_FROM_HZ)
    return levels > max(np.percentile(levels, LOUD_PERCENTILE) * 10 ** (-range_db / 20), SILENT_LEVEL)
