"""Finds the rows of a log in which there is an echo to speak of."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from echocfb.limits import MAX_DELAY_MS
from echocfb.study.log.recorder import ROW_S, Rows

SILENT_POWER = 1e-8  # -80 dBFS, above the dither of 16-bit silence
FAINT_SHARE = 10 ** (-45 / 10)  # of the loudest second: a line's hiss is not playback
RINGING_S = 0.5


def find_playback(rows: Rows) -> np.ndarray:
    """True from when the reference's sound may reach the microphone until the room has rung out."""
    played, delay_ms = rows["played"], rows["filter_delay_ms"]
    loudest = uniform_filter1d(played, round(1 / ROW_S)).max()
    sounding_before = np.concatenate([[0], np.cumsum(played > max(SILENT_POWER, FAINT_SHARE * loudest))])
    soonest_s, latest_s = (np.nan_to_num(delay_ms, nan=guess_ms) / 1000 for guess_ms in (0, MAX_DELAY_MS))
    row = np.arange(len(played))
    first, stop = (
        np.clip(index, 0, len(played)).astype(int)
        for index in (row - np.ceil((latest_s + RINGING_S) / ROW_S), row + 1 - np.floor(soonest_s / ROW_S))
    )
    return sounding_before[stop] > sounding_before[first]
