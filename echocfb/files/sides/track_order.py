"""Listens to a recording's tracks, to suggest which is the microphone and which holds what was played."""

from collections import Counter, defaultdict
from itertools import combinations

import numpy as np

from echocfb.engine.observers.judge import room_db
from echocfb.errors import EchoCfbError
from echocfb.files.alignment.aligner import PIPE_REACH_S
from echocfb.files.alignment.arrivals import find_paths
from echocfb.files.alignment.evidence import measure_direction
from echocfb.files.alignment.fingerprint import HOP_S, Fingerprint
from echocfb.files.alignment.search import SECTION_FRAMES, Search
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
    fingerprints = {
        number: Fingerprint(sanitised(source, source.blocks()), source.sample_rate, source.channels)
        for number, source in zip(numbers, sources, strict=True)
    }
    searches = {
        pair: Search(fingerprints[pair[0]], fingerprints[pair[1]], PIPE_REACH_S)
        for pair in combinations(numbers, 2)
    }
    evidence_db: dict[tuple[int, int], float] = defaultdict(float)
    copies: Counter[frozenset[int]] = Counter()
    trials = 0
    for start in range(0, round(MAX_LISTEN_S / HOP_S), SECTION_FRAMES):
        if trials > MAX_TRIALS or max(evidence_db.values(), default=0) > CONVINCING_DB:
            break
        for (one, other), search in searches.items():
            search.advance()
            sides = fingerprints[one], fingerprints[other]
            for path in find_paths(*sides, [match for match in search.matches() if match.start >= start]):
                arrival = path.arrivals[0]
                if abs(arrival.lag_s) < COPY_LAG_S:
                    copies[frozenset((one, other))] += 1
                    continue
                trials += 1
                evidence = measure_direction(*sides, arrival)
                evidence_db[one, other] += room_db(evidence) + ORDER_DB * np.sign(arrival.lag_s)
                evidence_db[other, one] = -evidence_db[one, other]
    orders = [
        order
        for order, total_db in evidence_db.items()
        if total_db > ENOUGH_DB and mic in (None, order[0]) and reference in (None, order[1])
    ]
    return max(orders, key=lambda order: (not copies[frozenset(order)], evidence_db[order]), default=None)
