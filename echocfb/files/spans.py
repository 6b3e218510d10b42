"""Stretches of a recording."""

from collections.abc import Sequence

Span = tuple[float, float]  # of the microphone, in seconds


def merged(spans: Sequence[Span], gap_s: float = 1e-6) -> list[Span]:
    """Spans in order of time, with those that are at most `gap_s` apart made one."""
    joined: list[Span] = []
    for start_s, end_s in spans:
        if joined and start_s <= joined[-1][1] + gap_s:
            joined[-1] = joined[-1][0], max(end_s, joined[-1][1])
        else:
            joined.append((start_s, end_s))
    return joined
