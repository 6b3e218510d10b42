"""Removes DC and rumble, which no loudspeaker plays and no filter can predict."""

import math

import numpy as np

from echocfb.dsp.recursion import Recursion

# About the steepest second-order filter that stays within 0.25 dB from 100 Hz up.
CORNER_HZ = 72.0
QUALITY = 0.8


def high_pass_coefficients(sample_rate: int) -> tuple[list[float], list[float]]:
    """The numerator and the denominator."""
    k = math.tan(math.pi * CORNER_HZ / sample_rate)
    gain = 1 / (1 + k / QUALITY + k * k)
    return [gain, -2 * gain, gain], [1.0, 2 * (k * k - 1) * gain, (1 - k / QUALITY + k * k) * gain]


def high_pass_response(frequency_hz: np.ndarray, sample_rate: int) -> np.ndarray:
    delay = np.exp(-2j * np.pi * frequency_hz / sample_rate)
    numerator, denominator = (np.polyval(part[::-1], delay) for part in high_pass_coefficients(sample_rate))
    return numerator / denominator


def high_pass(sample_rate: int) -> Recursion:
    return Recursion(*high_pass_coefficients(sample_rate))
