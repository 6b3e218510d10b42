"""Benchmarks of the time that one stream takes on one core."""

import numpy as np

from tools.common.peers import echocfb_with
from tools.common.tables import print_table
from tools.timing.clock import ENTRANTS, FRAME_S, RATES, Effort, Entrant, frame_us, time_in_turns


def against_peers(effort: Effort) -> None:
    entrants = {"echocfb, int16": Entrant(echocfb_with(), int16=True), **ENTRANTS}
    speeds, frames = [], []
    for rate in RATES:
        short = time_in_turns(entrants, rate, effort)
        long = time_in_turns(entrants, rate, effort, one_call=True)
        for name in entrants:
            cells = [_khz(rate), name]
            for times_s in (short, long):
                cost_us, aec3_us = frame_us(times_s[name], effort), frame_us(times_s["AEC3"], effort)
                cells += [f"{1e6 * FRAME_S / cost_us:.0f}", f"{aec3_us / cost_us:.2f}"]
            speeds.append(cells)
            frames.append([_khz(rate), name, *_spread(1e6 * short[name])])
    columns = ["10 ms calls: times real time", "times AEC3", "One call: times real time", "times AEC3"]
    print_table("Speed", ["Rate", "System", *columns], speeds)
    columns = ["Median (µs)", "99.9th (µs)", "Worst (µs)", "99.9th / median", "The same, undisturbed"]
    print_table("Time for a 10 ms frame", ["Rate", "System", *columns], frames)


def microphones(effort: Effort) -> None:
    entrants = {str(count): Entrant(echocfb_with(mic_channels=count), mic_channels=count) for count in (1, 4)}
    rows = []
    for rate in RATES:
        timed = (time_in_turns(entrants, rate, effort, one_call=one_call) for one_call in (False, True))
        ratios = (frame_us(times_s["4"], effort) / frame_us(times_s["1"], effort) for times_s in timed)
        rows.append([_khz(rate), *(f"{ratio:.2f}" for ratio in ratios)])
    print_table("Time for four microphones, over one", ["Rate", "10 ms calls", "One call"], rows)


def _spread(times_us: np.ndarray) -> list[str]:
    median, slow, worst = np.percentile(times_us, [50, 99.9, 100])
    # Every round does the same work, so a frame's best round is its cost without the scheduler's noise.
    own_median, own_slow = np.percentile(times_us.min(axis=0), [50, 99.9])
    return [
        f"{median:.0f}",
        f"{slow:.0f}",
        f"{worst:.0f}",
        f"{slow / median:.1f}",
        f"{own_slow / own_median:.1f}",
    ]


def _khz(rate: int) -> str:
    return f"{rate // 1000} kHz"
