"""Undoes the high-pass of the linear output. That takes seeing ahead, so a stream cannot."""

import numpy as np

from echocfb.dsp.high_pass import CORNER_HZ, high_pass_response
from echocfb.dsp.vectors import TINY_POWER
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape
from echocfb.settings import Settings
from echocfb.suppression.unfiltered import KEPT_SHARE, OFFSET_CORNER_HZ

CROSSOVER_HZ = 22.0  # below it the filters hear too little to cancel, and the microphone's own sound is taken
MARGINS, LEAST_MARGIN_S = 8, 0.2  # in a transform; and how far the undoing reaches
MOMENTS_PER_MARGIN = 4


def with_bass(mic: Tape, linear: Tape, settings: Settings, latency_samples: int) -> Tape:
    """`linear` is that much behind `mic`, and is used up. Offsets and bass fare as in the suppressor."""
    if settings.components != "kalman":  # the others have no high-pass
        return linear
    return Tape(_without_high_pass(mic, linear, settings.sample_rate, latency_samples), mic.channels)


def _without_high_pass(mic: Tape, linear: Tape, sample_rate: int, latency_samples: int) -> Blocks:
    margin = 1 << int(LEAST_MARGIN_S * sample_rate).bit_length()
    size = MARGINS * margin
    frequency_hz = np.maximum(np.fft.rfftfreq(size, 1 / sample_rate), 0.001)[:, None]
    response = high_pass_response(frequency_hz, sample_rate)
    low, bass = (np.exp(-((frequency_hz / corner_hz) ** 4)) for corner_hz in (CROSSOVER_HZ, CORNER_HZ))
    passed = 1 - np.exp(-((frequency_hz / OFFSET_CORNER_HZ) ** 2))
    undoing = passed * (1 - low) / response
    of_mic, of_linear, without_bass, bass_of_mic = (
        part.astype(np.complex64)
        for part in (passed * low, undoing, undoing * np.minimum(abs(response), 1), bass * response)
    )
    position, moments = 0, MARGINS * MOMENTS_PER_MARGIN
    while frames := linear.frames_from(position, size - 2 * margin):
        heard, left = (
            mic.read(position - margin - latency_samples, size),
            linear.read(position - margin, size),
        )
        is_muted = (heard == 0) & (left == 0)
        # Without a norm, numpy transforms in double precision, which takes several times as long.
        heard, left = (np.fft.rfft(side, axis=0, norm="ortho") for side in (heard, left))
        whole, thin = (
            np.fft.irfft(part, axis=0, norm="ortho")
            for part in (heard * of_mic + left * of_linear, left * without_bass)
        )
        shares = _energies(left * bass, moments) / _energies(heard * bass_of_mic, moments) / KEPT_SHARE
        places = np.linspace(-0.5, moments - 0.5, size)
        kept = np.column_stack([np.interp(places, range(moments), its) for its in shares.clip(0, 1).T])
        restored = np.where(is_muted, 0, thin + kept * (whole - thin))
        position += frames
        linear.forget_before(position - margin)
        yield restored[margin : margin + frames].astype(np.float32)


def _energies(bass_spectrum: np.ndarray, moments: int) -> np.ndarray:
    """(moment, channel), from samples at a low rate, over each moment and its neighbours."""
    samples = np.fft.irfft(bass_spectrum, 64 * moments, axis=0)
    energies = np.sum(samples.reshape(moments, -1, samples.shape[1]) ** 2, axis=1)
    return energies + np.roll(energies, 1, axis=0) + np.roll(energies, -1, axis=0) + TINY_POWER
