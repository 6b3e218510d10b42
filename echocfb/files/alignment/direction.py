"""Which of two recordings holds the source of a sound, and which its echo.

Recorders that were started apart can put either at any lag, so time does not tell. But a room cannot be
undone: the engine's filters explain an echo by its source better than the source by its echo. Where that
leaves it open, the engine's own crosstalk detector is asked.
"""

from dataclasses import dataclass

import numpy as np

from echocfb.files.alignment.listening import Arrival, Listener, Span, merged

TRIAL_S = 5
SIGHTING_S = 0.4  # of sound before a sighting, which the estimator has summed
BEST_SHARE = 0.3
CLEAR_DB = 2.0
LEAST_SIGHTINGS = 20  # in a shorter trial the filters hardly settle
COPY_DB = 17.0  # with so much explained both ways there is no room between the two


@dataclass(frozen=True)
class Direction:
    forward_db: float  # of the microphone, explained by the reference
    backward_db: float
    is_copy: bool
    is_brief: bool

    @property
    def is_decided(self) -> bool:
        return self.is_copy or self.is_forward or self.is_backward

    @property
    def is_forward(self) -> bool:
        return not self.is_copy and self.forward_db > self.backward_db + CLEAR_DB

    @property
    def is_backward(self) -> bool:
        return not self.is_copy and self.backward_db > self.forward_db + CLEAR_DB * (1 + self.is_brief)


def sounding_spans(arrival: Arrival) -> list[Span]:
    return merged([(time_s - SIGHTING_S, time_s + SIGHTING_S / 2) for time_s in arrival.times_s])


def trial_spans(arrival: Arrival) -> list[Span]:
    """The longest stretches in which it sounded, a few seconds in all."""
    chosen, left_s = [], float(TRIAL_S)
    for start_s, end_s in sorted(sounding_spans(arrival), key=lambda span: span[0] - span[1]):
        if left_s > SIGHTING_S:
            chosen.append((start_s, min(end_s, start_s + left_s)))
            left_s -= end_s - start_s
    return sorted(chosen)


def find_direction(listener: Listener, arrival: Arrival) -> Direction:
    spans = trial_spans(arrival)
    forward_db, backward_db = (
        listener.forward_db(spans, arrival.lag_s),
        listener.backward_db(spans, arrival.lag_s),
    )
    # The better moments, in which the filters have settled and nobody else talks.
    best = np.argsort(forward_db + backward_db)[-round(BEST_SHARE * len(forward_db)) :]
    forward, backward = float(forward_db[best].mean()), float(backward_db[best].mean())
    copied_db = np.quantile(listener.copied_db(spans, arrival.lag_s), 1 - BEST_SHARE / 2)
    is_copy = bool(max(min(forward, backward), copied_db) > COPY_DB)
    return Direction(forward, backward, is_copy, is_brief=len(arrival.lags_s) < LEAST_SIGHTINGS)
