"""Listens to a recording's tracks, to suggest which is the microphone and which holds what was played."""

from collections import Counter, defaultdict
from itertools import combinations

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.alignment.direction import find_direction
from echocfb.files.alignment.listening import Listener
from echocfb.files.alignment.passages import confirmed_paths
from echocfb.files.alignment.scout import PIPE_REACH_S, SECTION_FRAMES
from echocfb.files.alignment.search import Search
from echocfb.files.alignment.sketch import HOP_S, Sketch
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Recording
from echocfb.limits import MAX_REFERENCE_CHANNELS

MAX_TRACKS = 8
MAX_LISTEN_S = 600
MAX_TRIALS = 60
COPY_LAG_S = 0.001  # a track that mixes the others holds them with no delay
ORDER_DB = 3.0  # what coming later counts for, beside the direction of a room
ENOUGH_DB, CONVINCING_DB = 2.0, 15.0  # summed over the sections


def suggest_order(recording: Recording, mic: int | None, reference: int | None) -> tuple[int, int] | None:
    """The likeliest (microphone, reference) that agrees with the one given, if any track echoes another."""
    tracks = recording.tracks[:MAX_TRACKS]
    numbers = [track.number for track in tracks if track.codec and track.channels <= MAX_REFERENCE_CHANNELS]
    try:
        sources = recording.open_tracks(numbers) if numbers else []
    except EchoCfbError:
        return None
    sketches = {
        number: Sketch(sanitised(source, source.blocks()), source.sample_rate, source.channels)
        for number, source in zip(numbers, sources, strict=True)
    }
    searches = {
        pair: Search(sketches[pair[0]], sketches[pair[1]], PIPE_REACH_S) for pair in combinations(numbers, 2)
    }
    evidence_db: dict[tuple[int, int], float] = defaultdict(float)
    copies: Counter[frozenset[int]] = Counter()
    trials = 0
    for start in range(0, round(MAX_LISTEN_S / HOP_S), SECTION_FRAMES):
        if trials > MAX_TRIALS or max(evidence_db.values(), default=0) > CONVINCING_DB:
            break
        for (one, other), search in searches.items():
            search.advance()
            listener = Listener(sketches[one], sketches[other])
            for path in confirmed_paths(
                listener, [match for match in search.matches() if match.start >= start]
            ):
                arrival = path.arrivals[0]
                if abs(arrival.lag_s) < COPY_LAG_S:
                    copies[frozenset((one, other))] += 1
                    continue
                trials += 1
                direction = find_direction(listener, arrival)
                forward_db = 0 if direction.is_copy else direction.forward_db - direction.backward_db
                evidence_db[one, other] += forward_db + ORDER_DB * np.sign(arrival.lag_s)
                evidence_db[other, one] = -evidence_db[one, other]
    orders = [
        order
        for order, total_db in evidence_db.items()
        if total_db > ENOUGH_DB and mic in (None, order[0]) and reference in (None, order[1])
    ]
    return max(orders, key=lambda order: (not copies[frozenset(order)], evidence_db[order]), default=None)
