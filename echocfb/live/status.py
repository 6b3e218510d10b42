"""A snapshot of a live run."""

import math
from dataclasses import dataclass

import numpy as np

from echocfb.live.clocks.ring import Ring
from echocfb.stats import Stats

FLOOR_DBFS = -99.0


@dataclass(frozen=True)
class Status:
    seconds: float
    mic_dbfs: float
    reference_dbfs: float
    output_dbfs: float
    stats: Stats
    load: float  # the share of real time spent in all the callbacks
    dropouts: int
    absence: tuple[str, str] | None = None  # while no device is open: "waiting" or "idle", and why


def latest_level_dbfs(ring: Ring, frames: int) -> float:
    power = float(np.mean(np.square(np.nan_to_num(ring.read(ring.written - frames, frames)), dtype=float)))
    return 10 * math.log10(max(power, 10 ** (FLOOR_DBFS / 10)))
