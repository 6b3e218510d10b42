"""Random versions of what rooms, loudspeakers and microphones do to sound."""

import io

import numpy as np
import soundfile
from scipy import fft, ndimage, signal

from tools.training.sources import RATE, Sources

Rng = np.random.Generator

GATE_HOP = 256
GATE_WINDOW = np.sin(np.pi * (np.arange(2 * GATE_HOP) + 0.5) / (2 * GATE_HOP)).astype(np.float32)


def gain(level_db: float | np.ndarray) -> np.ndarray:
    return np.exp(np.asarray(level_db, np.float32) * np.float32(np.log(10) / 20))


def active_rms(samples: np.ndarray) -> float:
    """The level of the louder parts, so that pauses do not count."""
    powers = np.mean(samples[: len(samples) // 800 * 800].reshape(-1, 800) ** 2, axis=1)
    return float(np.sqrt(np.mean(powers[powers >= 0.01 * powers.max()]))) + 1e-12


def at_level(samples: np.ndarray, level_db: float) -> np.ndarray:
    return samples * np.float32(gain(level_db) / active_rms(samples))


def wander(rng: Rng, frames: int, every_s: float) -> np.ndarray:
    """A smooth curve of about unit variance that changes course that often."""
    knots = rng.standard_normal(int(frames / RATE / every_s) + 2)
    return ramps(knots, int(every_s * RATE) + 1)[:frames]


def ramps(knots: np.ndarray, hop: int) -> np.ndarray:
    """Straight lines through values that are `hop` samples apart."""
    knots = knots.astype(np.float32)
    return (knots[:-1, None] + np.diff(knots)[:, None] * (np.arange(hop, dtype=np.float32) / hop)).ravel()


def colouring(
    rng: Rng, spread_db: float, low_hz: float, high_hz: float = RATE, tilt_db: float = 0.0
) -> np.ndarray:
    """A minimum-phase filter with random bumps, band limits, and a tilt per octave."""
    hz = np.maximum(fft.rfftfreq(1024, 1 / RATE), 8.0)
    knots_hz = np.geomspace(80, RATE / 2, rng.integers(4, 16))
    level_db = np.interp(np.log(hz), np.log(knots_hz), rng.normal(0, spread_db, len(knots_hz)))
    level_db += tilt_db * np.log2(hz / 1000) - 10 * np.log10(
        (1 + (low_hz / hz) ** 4) * (1 + (hz / high_hz) ** 40)
    )
    cepstrum = fft.irfft(np.maximum(level_db, -80) * np.log(10) / 20)
    cepstrum[1:512] *= 2
    cepstrum[513:] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[:512].astype(np.float32)


def convolve(samples: np.ndarray, response: np.ndarray) -> np.ndarray:
    return signal.oaconvolve(np.asarray(samples, np.float32), np.asarray(response, np.float32))[
        : len(samples)
    ]


def white(rng: Rng, frames: int) -> np.ndarray:
    return rng.standard_normal(frames, dtype=np.float32)


def room(rng: Rng, sources: Sources, direct_db: float) -> np.ndarray:
    """A measured or simulated response, with a direct sound this much stronger than the rest."""
    time_s = np.arange(int(0.7 * RATE)) / RATE
    if rng.random() < 0.5:
        rest = sources.rooms[rng.integers(len(sources.rooms))][: len(time_s)]
        rest = rest * np.exp(-time_s[: len(rest)] * rng.choice([0, rng.uniform(0, 25)]))
    else:
        rt60_s = np.exp(rng.uniform(np.log(0.1), np.log(0.9)))
        noise = white(rng, len(time_s)) * (1 + 6 * (rng.random(len(time_s)) < 0.01) * (time_s < 0.04))
        bass = signal.lfilter(*signal.butter(1, rng.uniform(800, 4000), fs=RATE), noise)
        rest = bass * gain(-60 * time_s / rt60_s) + (noise - bass) * gain(-90 * time_s / rt60_s)
        rest *= np.minimum(time_s / rng.uniform(0.001, 0.03), 1)
    response = rest / np.linalg.norm(rest)
    response[0] += gain(direct_db)
    return response / np.linalg.norm(response)


def envelope(samples: np.ndarray, attack_s: float, release_s: float) -> np.ndarray:
    hop = RATE // 200
    levels = np.sqrt(np.mean(samples.reshape(-1, hop) ** 2, axis=1)).tolist()
    level, followed = levels[0], []
    for now in levels:
        level += (now - level) * min(1.0, hop / RATE / (attack_s if now > level else release_s))
        followed.append(level)
    return ramps(np.array([*followed, level]), hop)


def compression(rng: Rng, samples: np.ndarray) -> np.ndarray:
    """The gain over time of a limiter or an automatic gain control."""
    level = envelope(samples, np.exp(rng.uniform(-5.5, -1.5)), np.exp(rng.uniform(-3, 1)))
    threshold = active_rms(samples) * gain(rng.uniform(-18, 3))
    return np.maximum(level / threshold, 1) ** np.float32(-rng.uniform(0.3, 1))


def distort(rng: Rng, samples: np.ndarray) -> np.ndarray:
    """An overdriven loudspeaker: clipping or saturation, often lopsided, and perhaps a rattle."""
    x = at_level(convolve(samples, colouring(rng, 3, 50, tilt_db=rng.uniform(-4, 1))), rng.uniform(-16, 5))
    bias = np.float32(rng.choice([0, rng.uniform(0, 0.7)]))
    kind = rng.integers(3)
    if kind == 0:
        y = np.clip(x, -1, 1 - bias)
    elif kind == 1:
        y = np.tanh(x + bias) - np.tanh(bias)
    else:
        y = np.tanh(x * np.where(x > 0, np.float32(1), np.float32(rng.uniform(0.1, 1))))
    if rng.random() < 0.4:
        rattle = convolve(
            white(rng, len(x)) * np.abs(x) ** np.float32(rng.uniform(1, 3)), colouring(rng, 8, 500)
        )
        y = at_level(y, 0) + at_level(rattle, rng.uniform(-35, -6))
    return y


def overload(rng: Rng, parts: list[np.ndarray]) -> list[np.ndarray]:
    """An input stage that clips the parts' sum, ahead of filters and gains that hide where it did."""
    whole = np.array(parts, np.float32).sum(axis=0)
    limit = active_rms(whole) * gain(rng.uniform(-6, 10))
    # What is left of each part is its share of the clipped sum. The rest is distortion, and joins the first.
    clipped, hop = np.clip(whole, -limit, limit), RATE // 100
    left, before = (np.sum((part * whole).reshape(-1, hop), axis=1) + 1e-12 for part in (clipped, whole))
    kept = ramps(np.pad(left / before, (0, 1), "edge"), hop)
    others = [part * kept for part in parts[1:]]
    shape = colouring(rng, 1, rng.uniform(20, 150), rng.choice([RATE, 7400]))
    return [convolve(part, shape) for part in (clipped - sum(others), *others)]


def hall(rng: Rng) -> np.ndarray:
    rt60_s = rng.uniform(0.8, 2)
    time_s = np.arange(int(0.8 * rt60_s * RATE)) / RATE
    response = white(rng, len(time_s)) * gain(-60 * time_s / rt60_s)
    response /= np.linalg.norm(response)
    response[0] += gain(rng.uniform(-4, 8))
    return response / np.linalg.norm(response)


def coded(rng: Rng, samples: np.ndarray) -> np.ndarray:
    """Through Opus at 8 to 45 kbit/s, as over a radio link or a network."""
    peak, file = 2 * np.abs(samples).max() + 1e-9, io.BytesIO()
    soundfile.write(
        file, samples / peak, RATE, "OPUS", format="OGG", compression_level=rng.uniform(0.84, 0.99)
    )
    file.seek(0)
    return soundfile.read(file, dtype="float32")[0][: len(samples)] * np.float32(peak)


def device_gains(rng: Rng, parts: list[np.ndarray]) -> list[np.ndarray]:
    """A device's own noise gate or half-working canceller, applied to (echo, near, sounds, noise).

    A canceller tells the voice from the echo, more or less, so it may spare the voice.
    """
    frames, spares_voice = len(parts[0]), rng.random() < 0.5
    echo, near, sounds, noise = spectra = [_frames(part) for part in parts]
    heard = np.abs(echo + sounds + noise + near * (not spares_voice)) ** 2 + np.float32(1e-20)
    unwanted = np.mean(np.abs(noise) ** 2, axis=0) * np.float32(rng.uniform(1, 8))
    unwanted = unwanted + heard.mean() * gain(2 * rng.uniform(-35, 0))
    if rng.random() < 0.6:
        unwanted = unwanted + np.abs(echo) ** 2 * _patches(rng, len(heard))
    gains = _wiener_gains(rng, heard, unwanted)
    return [
        part if spectrum is near and spares_voice else _samples(spectrum * gains, frames)
        for part, spectrum in zip(parts, spectra, strict=True)
    ]


def suppress_ahead(rng: Rng, parts: list[np.ndarray], whole_echo: np.ndarray) -> list[np.ndarray]:
    """Another canceller's suppressor, which goes by the whole echo and so chops the voice under it."""
    spectra = [_frames(part) for part in parts]
    heard, echo = (np.abs(part) ** 2 + np.float32(1e-20) for part in (sum(spectra), _frames(whole_echo)))
    size = rng.choice([1, 2, 6]), rng.choice([3, 9, 33])
    heard, echo = (np.abs(ndimage.uniform_filter(part, size)) + np.float32(1e-20) for part in (heard, echo))
    gains = _wiener_gains(rng, heard, echo * gain(2 * rng.uniform(-28, -4)) * _patches(rng, len(heard)))
    return [_samples(spectrum * gains, len(whole_echo)) for spectrum in spectra]


def _patches(rng: Rng, frames: int) -> np.ndarray:
    """How wrongly a device judges the echo's power, by frame and bin."""
    long, wide = rng.choice([2, 4, 12]), rng.choice([4, 16, 64])
    patches = 10 ** (3 * rng.random((frames // long + 1, GATE_HOP // wide + 1), np.float32) - 1)
    return patches.repeat(long, 0).repeat(wide, 1)[:frames, : GATE_HOP + 1]


def _wiener_gains(rng: Rng, heard: np.ndarray, unwanted: np.ndarray) -> np.ndarray:
    gains = np.maximum((heard / (heard + unwanted)) ** int(rng.choice([1, 2])), gain(rng.uniform(-60, -12)))
    return gains.astype(np.float32)


def _frames(samples: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples, GATE_HOP), 2 * GATE_HOP)
    return fft.rfft(windows[::GATE_HOP] * GATE_WINDOW)


def _samples(spectra: np.ndarray, frames: int) -> np.ndarray:
    pieces = fft.irfft(spectra) * GATE_WINDOW
    return (pieces[:-1, GATE_HOP:] + pieces[1:, :GATE_HOP]).ravel()[:frames]
