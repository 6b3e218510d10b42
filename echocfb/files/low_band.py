"""Undoes the high-pass of the linear output. That takes seeing ahead, so a stream cannot."""

import numpy as np

from echocfb.dsp.high_pass import high_pass_coefficients
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape
from echocfb.suppression.unfiltered import OFFSET_CORNER_HZ

CROSSOVER_HZ = 22.0  # below it the filters hear too little to cancel, and the microphone's own sound is taken
MARGINS, LEAST_MARGIN_S = 16, 0.2  # in a transform; and how far the undoing reaches


def without_high_pass(mic: Tape, linear: Tape, sample_rate: int, latency_samples: int) -> Blocks:
    """`linear` is that much behind `mic`, and is used up. An offset goes as in the suppressor's output."""
    margin = 1 << int(LEAST_MARGIN_S * sample_rate).bit_length()
    size = MARGINS * margin
    frequency_hz = np.maximum(np.fft.rfftfreq(size, 1 / sample_rate), 0.001)[:, None]
    delay = np.exp(-2j * np.pi * frequency_hz / sample_rate)
    numerator, denominator = (np.polyval(part[::-1], delay) for part in high_pass_coefficients(sample_rate))
    low, passed = (
        np.exp(-((frequency_hz / CROSSOVER_HZ) ** 4)),
        1 - np.exp(-((frequency_hz / OFFSET_CORNER_HZ) ** 2)),
    )
    of_mic, of_linear = (
        (passed * part).astype(np.complex64) for part in (low, (1 - low) * denominator / numerator)
    )
    position = 0
    while frames := linear.frames_from(position, size - 2 * margin):
        heard, left = (
            mic.read(position - margin - latency_samples, size),
            linear.read(position - margin, size),
        )
        restored = np.fft.irfft(
            np.fft.rfft(heard, axis=0) * of_mic + np.fft.rfft(left, axis=0) * of_linear, axis=0
        )
        restored[(heard == 0) & (left == 0)] = 0  # a muted microphone stays silent
        position += frames
        linear.forget_before(position - margin)
        yield restored[margin : margin + frames].astype(np.float32)
