"""Listens to a recording's tracks, to suggest which is the microphone and which holds what was played."""

from collections import Counter, defaultdict
from itertools import combinations

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.alignment.lag import EARLIEST_LAG_S, LATEST_LAG_S, SEARCH_RATE, WINDOW_S, Lag, measure_lag
from echocfb.files.resampling import resampled
from echocfb.files.source import Recording
from echocfb.files.tape import Tape

MAX_TRACKS = 8
MAX_LISTEN_S = 600
MAX_MEASUREMENTS = 200
COPY_LAG_S = 0.001  # a track that mixes the others holds them with no delay
ORDER_DB = 3.0  # what coming later counts for, beside the cues of a room
ENOUGH_DB, CONVINCING_DB = 3.0, 40.0  # summed over the windows

WINDOW, BEFORE, AFTER = (round(span_s * SEARCH_RATE) for span_s in (WINDOW_S, LATEST_LAG_S, -EARLIEST_LAG_S))


def suggest_order(recording: Recording, mic: int | None, reference: int | None) -> tuple[int, int] | None:
    """The likeliest (microphone, reference) that agrees with the one given, if any track echoes another."""
    numbers = [track.number for track in recording.tracks[:MAX_TRACKS] if track.codec]
    try:
        sources = recording.open_tracks(numbers)
    except EchoCfbError:
        return None
    tapes = {
        number: Tape(resampled(source.blocks(), source.sample_rate, SEARCH_RATE), source.channels)
        for number, source in zip(numbers, sources, strict=True)
    }
    evidence_db: dict[tuple[int, int], float] = defaultdict(float)
    copies: Counter[frozenset[int]] = Counter()
    measurements = 0
    for start in range(0, MAX_LISTEN_S * SEARCH_RATE, WINDOW):
        has_ended = not any([tape.frames_from(start, 1) for tape in tapes.values()])
        if (
            has_ended
            or measurements > MAX_MEASUREMENTS
            or max(evidence_db.values(), default=0) > CONVINCING_DB
        ):
            break
        for one, other in combinations(numbers, 2):
            heard = np.nan_to_num(tapes[one].read(start, WINDOW))
            played = np.nan_to_num(tapes[other].read(start - BEFORE, BEFORE + WINDOW + AFTER))
            measurements += bool(heard.any() and played.any())
            if lag := measure_lag(heard, played, SEARCH_RATE, (EARLIEST_LAG_S, LATEST_LAG_S)):
                copies[frozenset((one, other))] += abs(lag.seconds) < COPY_LAG_S
                evidence_db[one, other] += _evidence_db(lag)
                evidence_db[other, one] -= _evidence_db(lag)
        for tape in tapes.values():
            tape.forget_before(start - BEFORE)
    orders = [
        order
        for order, total_db in evidence_db.items()
        if total_db > ENOUGH_DB and mic in (None, order[0]) and reference in (None, order[1])
    ]
    return max(orders, key=lambda order: (not copies[frozenset(order)], evidence_db[order]), default=None)


def _evidence_db(lag: Lag) -> float:
    """Positive if the first track holds the echo."""
    return 0.0 if abs(lag.seconds) < COPY_LAG_S else lag.forward_db + ORDER_DB * np.sign(lag.seconds)
