"""Comparisons of an output with what went into it, in dB."""

import numpy as np

SILENCE_POWER = 1e-20  # keeps a ratio finite when a signal is digital silence
VOICE_FROM_HZ = 100.0  # the canceller high-passes the microphone below the voice
WINDOW_S = 0.064


def ratio_db(numerator: np.ndarray, denominator: np.ndarray) -> float:
    """The ratio of two signals' mean powers."""
    return level_dbfs(numerator) - level_dbfs(denominator)


def level_dbfs(samples: np.ndarray) -> float:
    """RMS level, where a full-scale square wave is 0."""
    return float(10 * np.log10(np.mean(np.square(samples, dtype=np.float64)) + SILENCE_POWER))


def voice_loss_db(
    voice: np.ndarray,
    output: np.ndarray,
    sample_rate: int,
    band_hz: tuple[float, float] = (VOICE_FROM_HZ, np.inf),
) -> float:
    """The voice's energy over the part of it that is still in the output.

    That part is found by projecting the output on the voice at each frequency. So a fixed phase shift
    costs nothing, chopping counts as loss, and leftover echo cannot stand in for the voice.
    """
    frequency_hz, voice_spectra = spectra(voice, sample_rate)
    _, output_spectra = spectra(output, sample_rate)
    power = np.sum(np.abs(voice_spectra) ** 2, axis=0) + SILENCE_POWER
    gain = np.abs(np.sum(output_spectra * voice_spectra.conj(), axis=0)) / power
    kept = power * np.minimum(gain, 1.0) ** 2 + SILENCE_POWER
    band = (frequency_hz >= band_hz[0]) & (frequency_hz < band_hz[1])
    return float(10 * np.log10(power[band].sum() / kept[band].sum()))


def spectra(
    samples: np.ndarray, sample_rate: int, window_s: float = WINDOW_S
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and a (windows, frequencies) short-time Fourier transform."""
    size = 4 * round(window_s * sample_rate / 4)
    windows = np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 4]
    return np.fft.rfftfreq(size, 1 / sample_rate), np.fft.rfft(windows * np.hanning(size))
