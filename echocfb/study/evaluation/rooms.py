"""Impulse responses from a loudspeaker to a microphone, simulated or measured."""

import numpy as np
import soxr
from scipy import signal

# With these, the energy left 20, 64, 128 and 240 ms after the direct sound is within a few dB of
# that in the meeting room of the Aachen Impulse Response database (-10, -18, -29 and -45 dB).
MEETING_ROOM_RT60_S = 0.4
DIRECT_SHARE, EARLY_SHARE, DIFFUSE_SHARE = 0.62, 0.2, 0.18

EARLY_REFLECTIONS = 12
EARLY_SPAN_S = (0.002, 0.02)
WALL_CORNER_HZ = 4000.0  # walls and air absorb treble: it dies away half as fast again here
LOUDSPEAKER_CORNER_HZ = 120.0
ONSET_SHARE_OF_PEAK = 0.1


def simulated_room(
    rng: np.random.Generator, sample_rate: int, rt60_s: float = MEETING_ROOM_RT60_S
) -> np.ndarray:
    """Direct sound at tap 0, early reflections and a diffuse tail, through a small loudspeaker."""
    taps = round(max(1.2 * rt60_s, 2 * EARLY_SPAN_S[1]) * sample_rate)
    early = np.zeros(taps)
    arrivals = np.round(rng.uniform(*EARLY_SPAN_S, EARLY_REFLECTIONS) * sample_rate).astype(int)
    early[arrivals] = rng.choice([-1.0, 1.0], EARLY_REFLECTIONS) / np.sqrt(arrivals)

    response = np.sqrt(EARLY_SHARE) * _unit_energy(early)
    response += np.sqrt(DIFFUSE_SHARE) * _unit_energy(_diffuse_tail(rng, taps, sample_rate, rt60_s))
    response[0] += np.sqrt(DIRECT_SHARE)
    return _unit_energy(_through_loudspeaker(rng, response, sample_rate))


def simulated_hall(rng: np.random.Generator, sample_rate: int, rt60_s: float) -> np.ndarray:
    """Direct sound at tap 0, and a diffuse tail that is just as strong."""
    response = _unit_energy(_diffuse_tail(rng, round(1.2 * rt60_s * sample_rate), sample_rate, rt60_s))
    response[0] += 1
    return _unit_energy(_through_loudspeaker(rng, response, sample_rate))


def measured_room(response: np.ndarray, its_rate: int, sample_rate: int) -> np.ndarray:
    """A measured response at `sample_rate`, cut so that it starts with the direct sound."""
    response = soxr.resample(response.astype(np.float64), its_rate, sample_rate)
    onset = np.argmax(np.abs(response) >= ONSET_SHARE_OF_PEAK * np.abs(response).max())
    return _unit_energy(response[onset:])


def _diffuse_tail(rng: np.random.Generator, taps: int, sample_rate: int, rt60_s: float) -> np.ndarray:
    time_s = np.arange(taps) / sample_rate
    spectrum = np.fft.rfft(rng.standard_normal(taps))
    frequency_hz = np.fft.rfftfreq(taps, 1 / sample_rate)
    band = np.round(2 * np.log2(np.maximum(frequency_hz, 125.0)))  # half octaves
    tail = np.zeros(taps)
    for index in np.unique(band):
        decay_db_per_s = 60 / rt60_s * (1 + 0.5 * 2 ** (index / 2) / WALL_CORNER_HZ)
        tail += np.fft.irfft(spectrum * (band == index), taps) * 10 ** (-decay_db_per_s * time_s / 20)
    return tail * np.minimum(time_s / EARLY_SPAN_S[1], 1.0)


def _through_loudspeaker(rng: np.random.Generator, response: np.ndarray, sample_rate: int) -> np.ndarray:
    """No bass, and a few resonances. The filters are causal, so a delay of zero stays possible."""
    high_pass = signal.butter(2, LOUDSPEAKER_CORNER_HZ, "highpass", fs=sample_rate)
    response = signal.lfilter(*high_pass, response)
    for resonance_hz in rng.uniform(400.0, 3500.0, 3):
        peak = signal.iirpeak(resonance_hz, 3.0, fs=sample_rate)
        response = response + rng.uniform(-0.5, 0.8) * signal.lfilter(*peak, response)
    return response


def _unit_energy(response: np.ndarray) -> np.ndarray:
    return response / np.linalg.norm(response)
