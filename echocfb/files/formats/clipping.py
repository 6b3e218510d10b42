"""Counts the samples that an output has no room for."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from echocfb.files.paths import STANDARD_STREAM
from echocfb.files.source import Write


@contextmanager
def counting_clipped(write: Write, path: str, warnings: list[str]) -> Iterator[Write]:
    count, peak = 0, 0.0

    def write_counted(samples: np.ndarray) -> None:
        nonlocal count, peak
        if len(over := samples[np.abs(samples) > 1]):
            count, peak = count + len(over), max(peak, float(np.abs(over).max()))
        write(samples)

    yield write_counted
    if count:
        name = "standard output" if path == STANDARD_STREAM else path
        warnings.append(
            f"{count} {'sample was' if count == 1 else 'samples were'} clipped in {name}, by up to "
            f"{20 * math.log10(peak):.1f} dB: only float WAV and AIFF hold more than full scale"
        )
