"""Undoes the engine's high-pass, which thins the user's sound and turns its phase.

The phase is turned back everywhere. What the filter took has been through no canceller, so it returns only as
far as the engine kept the low sound beside it.
"""

import numpy as np

from echocfb.dsp.high_pass import CORNER_HZ, high_pass_coefficients
from echocfb.files.headroom import within_headroom
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape

LOW_RATE = 1600  # or a little more; above half of it the filter changes a level by under -55 dB
# In samples at that rate: a transform, what the filters reach into at its ends, and the gain's smoothing.
SIZE, MARGIN, SMOOTHING = 4096, 192, 96
SUBSONIC_HZ = 12.0  # an offset that came and went with the gain would thump
# The gain is the lesser of two bands': bass can be echo under a voice, and rumble is no voice at all.
JUDGED_BELOW_HZ = (CORNER_HZ, 4 * CORNER_HZ)
KEPT_SHARES = (0.85, 0.97)  # for none of it and for all: rumble would come and go with a half-kept echo
LEAST_ENERGY = 1e-20


def without_high_pass(mic: Tape, output: Tape, sample_rate: int, latency_samples: int) -> Blocks:
    """The engine's output, as it would be without. It is that much behind `mic`, and is used up."""
    step = sample_rate // LOW_RATE
    low_band, margin = _LowBand(sample_rate, step), step * MARGIN
    position = 0
    while frames := output.frames_from(position, step * SIZE - 2 * margin):
        cleaned = output.read(position - margin, step * SIZE)
        heard = mic.read(position - margin - latency_samples, step * SIZE)
        restored = within_headroom(low_band.restored(heard.T, cleaned.T).T, heard, sample_rate)
        restored[(heard == 0) & (cleaned == 0)] = 0  # a muted microphone stays silent
        position += frames
        output.forget_before(position - margin)
        yield restored[margin : margin + frames]


class _LowBand:
    def __init__(self, sample_rate: int, step: int) -> None:
        frequency_hz = np.fft.rfftfreq(step * SIZE, 1 / sample_rate)
        delay = np.exp(-2j * np.pi * np.maximum(frequency_hz, 0.01) / sample_rate)  # it has no phase at 0 Hz
        numerator, denominator = (
            np.polyval(part[::-1], delay) for part in high_pass_coefficients(sample_rate)
        )
        response = numerator / denominator
        self._turn_back = (np.abs(response) / response).astype(np.complex64)
        low_hz, self._passed = frequency_hz[: SIZE // 2 + 1], np.abs(response[: SIZE // 2 + 1])
        self._taken = (1 - self._passed) * (1 - _below(low_hz, SUBSONIC_HZ))
        self._taken *= np.exp(-((1.5 * low_hz / low_hz[-1]) ** 6))
        self._bands = np.array([_below(low_hz, top_hz) for top_hz in JUDGED_BELOW_HZ])[:, None]
        self._window = np.hanning(SMOOTHING + 1)

    def restored(self, mic: np.ndarray, output: np.ndarray) -> np.ndarray:
        """All are (channel, sample)."""
        low = slice(len(self._passed))
        heard, spectrum = np.fft.rfft(mic)[:, low], np.fft.rfft(output) * self._turn_back
        before, after = (
            np.fft.irfft(side * self._bands) for side in (heard * self._passed, spectrum[:, low])
        )
        # A projection, so that comfort noise does not count as kept sound.
        kept = self._smoothed(before * after) / (self._smoothed(before * before) + LEAST_ENERGY)
        gain = np.interp(kept.min(axis=0), KEPT_SHARES, (0, 1))
        spectrum[:, low] += np.fft.rfft(gain * np.fft.irfft(heard * self._taken))
        return np.fft.irfft(spectrum).astype(np.float32, copy=False)

    def _smoothed(self, rows: np.ndarray) -> np.ndarray:
        smoothed = [np.convolve(row, self._window, "same") for row in rows.reshape(-1, SIZE)]
        return np.reshape(smoothed, rows.shape)


def _below(frequency_hz: np.ndarray, top_hz: float) -> np.ndarray:
    """A low-pass that does not ring."""
    return np.exp(-((frequency_hz / top_hz) ** 2))
