"""Readies a canceller for a recording, which unlike a call is known beforehand and is listened to closely."""

from collections.abc import Iterable

import numpy as np

from echocfb.canceller import EchoCanceller, kernel_of, restart

PRIMED_S = 12
SAME_PATH_S = 0.02  # a lag that is further from the last is another device's
# Comfort noise comes out from 0 to 4 dB too loud, the more so the fewer pauses it is learned from.
COMFORT_SHARE = 0.7


def keep_room_tone(canceller: EchoCanceller) -> None:
    """With its bass. At the default strength it is lowered only until heard alone, or under a faint voice."""
    _, stream = kernel_of(canceller)
    for engine in stream.engines:
        if engine.suppress:
            suppressor = engine.suppressor
            suppressor.unfiltered.is_always = True
            suppressor.background.noise_loss = COMFORT_SHARE * suppressor.synthesis.noise_loss
            suppressor.background.doubted_strength = suppressor.strength
            suppressor.background.strength = max(2 * suppressor.strength - 1, 0.0)


def prime(
    canceller: EchoCanceller, stretches: Iterable[tuple[np.ndarray, np.ndarray]], start: int = 0
) -> None:
    """Learn from the microphone and the reference from that frame on, and then go back to the beginning."""
    for mic, reference in stretches:
        canceller.process(mic, reference)
        start += len(mic)
    restart(canceller, -canceller.stats.drift_ppm * start / canceller.sample_rate / 1000)
