"""Benchmarks of the time that one stream takes on one core."""

from functools import partial

import numpy as np

from tools.common.peers import Speex, echocfb_with
from tools.common.tables import print_table
from tools.timing.clock import ENTRANTS, FRAME_S, RATES, Effort, Entrant, frame_us, time_in_turns

TAILS_MS = (64, 128, 256, 512, 1000)
NLMS_TAPS, NLMS_RATE = 1024, 16000
NLMS_LONGEST_S = 5  # padasip is slow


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


def tails(effort: Effort) -> None:
    rows = []
    for tail_ms in TAILS_MS:
        entrants = {
            "echocfb": Entrant(echocfb_with(tail_ms=tail_ms)),
            "SpeexDSP": Entrant(partial(Speex, tail_ms=tail_ms), int16=True),
        }
        timed = (times_s for rate in RATES for times_s in time_in_turns(entrants, rate, effort).values())
        rows.append([f"{tail_ms} ms", *(f"{frame_us(times_s, effort):.0f}" for times_s in timed)])
    columns = [f"{name}, {_khz(rate)}" for rate in RATES for name in entrants]
    print_table("Cost by tail (µs for 10 ms)", ["Tail", *columns], rows)


def against_padasip(effort: Effort) -> None:
    effort = Effort(min(effort.seconds, NLMS_LONGEST_S), effort.rounds)
    pair = echocfb_with(components="nlms", tail_ms=1000 * NLMS_TAPS / NLMS_RATE, suppress=False)
    entrants = {"padasip, one filter": Entrant(Padasip), "echocfb, a pair": Entrant(pair)}
    costs_us = [frame_us(times_s, effort) for times_s in time_in_turns(entrants, NLMS_RATE, effort).values()]
    rows = [
        [name, f"{cost_us:.0f}", f"{costs_us[0] / cost_us:.1f}"]
        for name, cost_us in zip(entrants, costs_us, strict=True)
    ]
    print_table(f"Per-sample NLMS, {NLMS_TAPS} taps", ["System", "µs for 10 ms", "times padasip"], rows)


class Padasip:
    """One NLMS filter, given each frame through its batch method."""

    latency_samples = 0

    def __init__(self, sample_rate: int) -> None:
        from padasip.filters import FilterNLMS

        self._filter = FilterNLMS(NLMS_TAPS, mu=0.5, w="zeros")
        self._history = np.zeros(NLMS_TAPS - 1)

    def process(self, mic: np.ndarray, reference: np.ndarray) -> np.ndarray:
        line = np.concatenate([self._history, reference])
        self._history = line[len(reference) :]
        return self._filter.run(mic, np.lib.stride_tricks.sliding_window_view(line, NLMS_TAPS))[1]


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
