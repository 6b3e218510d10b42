"""What follows the engine in a file: the bass comes back, and then the voice that the suppressor took."""

from collections.abc import Iterable

import numpy as np

from echocfb.files.low_band import with_bass
from echocfb.files.restorer.restoring import restored
from echocfb.files.tape import Tape, forked
from echocfb.outputs import Outputs
from echocfb.settings import Settings

PARTS = CLEAN, LINEAR, VOICE = range(3)


def side_by_side(outputs: Outputs) -> np.ndarray:
    """The channels of each of the `PARTS` in turn."""
    voice = outputs.voice_probability
    return np.hstack(
        [outputs.clean, outputs.linear, np.zeros_like(outputs.clean) if voice is None else voice]
    )


def finished(mic: Tape, outputs: Iterable[np.ndarray], settings: Settings, latency_samples: int) -> Tape:
    """From the engine's `outputs`, `side_by_side`. It is as late as they are."""
    rate, channels = settings.sample_rate, mic.channels

    def tape(blocks: Iterable[np.ndarray], part: int) -> Tape:
        return Tape((block[:, part * channels :][:, :channels] for block in blocks), channels)

    if settings.denoise:  # the restorer would bring the noise back
        return tape(outputs, CLEAN)
    if not settings.suppress:
        return with_bass(mic, tape(outputs, LINEAR), settings, latency_samples)
    clean, linear, voice = map(tape, forked(outputs, len(PARTS)), PARTS)
    linear = with_bass(mic, linear, settings, latency_samples)
    return Tape(restored(mic, linear, clean, voice, rate, latency_samples, settings.strength), channels)
