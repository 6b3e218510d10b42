"""Priming: the engine hears some of a recording before it begins, since a stream starts at its worst."""

from collections.abc import Sequence

import numpy as np

from echocfb.files.alignment.fingerprint import HOP_S
from echocfb.files.alignment.likeness import WINDOW_S
from echocfb.files.alignment.segments import Segment
from echocfb.files.spans import Span

PRIMED_WITHIN_S = 20
# Of an echo. The filters go on learning for the longer time, but their path drifts from the opening's.
BRIEF_S, THOROUGH_S = 1.5, 12.0
# An opening is covered, as by double talk, if it has this share of the likeness of a later stretch.
OPENING_S, COVERED_SHARE = 3.0, 0.75
ENDING_SHARE, QUIET_S = 0.2, 0.15  # where a pause is looked for, and how long it is


def echo_to_prime(segments: Sequence[Segment], *, is_shifted: bool) -> Span | None:
    """A pair that is lined up already and opens clearly starts as a stream would, which saves the time."""
    start_s = segments[0].start_s
    likeness = np.zeros(round(THOROUGH_S / WINDOW_S))
    for match in (match for segment in segments for match in segment.matches):
        if 0 <= (number := round((match.start * HOP_S - start_s) / WINDOW_S)) < len(likeness):
            likeness[number] = match.likeness
    stretches = np.convolve(likeness, np.ones(round(OPENING_S / WINDOW_S)), "valid")
    if stretches[0] < COVERED_SHARE * stretches.max():
        return start_s, min(start_s + THOROUGH_S, segments[-1].end_s)
    return (start_s, start_s + BRIEF_S) if is_shifted else None


def ended_in_pause(mic: np.ndarray, reference: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Both, cut where they have been quietest near the end: an echo that is cut off looks like a new room."""
    quiet = round(QUIET_S * sample_rate)
    first = round((1 - ENDING_SHARE) * len(mic)) - quiet
    if first < 0:
        return mic, reference
    powers = [np.square(side[first:], dtype=float).sum(axis=1) for side in (mic, reference)]
    energy = np.cumsum(np.sum([power / (power.sum() or 1) for power in powers], axis=0))
    stop = first + quiet + int((energy[quiet:] - energy[:-quiet]).argmin())
    return mic[:stop], reference[:stop]
