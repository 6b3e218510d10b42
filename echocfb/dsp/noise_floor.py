"""The steady floor under a power spectrum, by Martin's minimum statistics."""

import math

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, minimum, store

SETTLING_BLOCKS = 6  # The first few powers are too uneven to take a minimum of.


class NoiseFloor(State):
    smoothing: float  # Per block.
    window_blocks: int
    blocks: int
    smoothed: Floats1
    by_window: Floats2  # The least smoothed power in the current window, and in the one before.
    least: Floats1  # Of those two. It lies some dB under the noise's mean power.

    def __init__(self, size: int, smoothing: float, window_blocks: int) -> None:
        self.smoothing, self.window_blocks = smoothing, window_blocks
        self.smoothed, self.by_window, self.least = zeros(size), zeros(2, size), zeros(size)


@routine
def follow_noise(noise: NoiseFloor, powers: Floats1, lowest_power: float) -> None:
    by_window = noise.by_window
    noise.blocks += 1
    smoothing = max(noise.smoothing, 1 / noise.blocks)
    settling, new_window = noise.blocks <= SETTLING_BLOCKS, noise.blocks % noise.window_blocks == 0
    forgotten = math.inf if settling else 0.0
    for k in range(0, len(noise.least), LANES):
        smoothed = load(noise.smoothed, k) * (1 - smoothing) + (load(powers, k) + lowest_power) * smoothing
        store(noise.smoothed, k, smoothed)
        current = minimum(load(by_window, (0, k)) + forgotten, smoothed)
        if settling or new_window:
            store(by_window, (1, k), current)
        store(by_window, (0, k), smoothed if new_window else current)
        store(noise.least, k, minimum(current, load(by_window, (1, k))) + lowest_power)
