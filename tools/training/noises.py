"""Random sounds that are neither echo nor voice."""

import numpy as np
import soxr

from tools.training import effects
from tools.training.effects import Rng, at_level, colouring, convolve, gain, wander, white
from tools.training.sources import RATE, Sources


def background(rng: Rng, frames: int) -> np.ndarray:
    shape = colouring(rng, 5, rng.uniform(20, 200), rng.choice([RATE, 7200]), rng.uniform(-7, 1))
    noise = at_level(convolve(white(rng, frames), shape), 0)
    if rng.random() < 0.3:
        noise *= gain(rng.uniform(1, 5) * wander(rng, frames, rng.uniform(0.1, 3)))
    if rng.random() < 0.25:
        period = round(RATE / rng.choice([50, 60, rng.uniform(80, 2000)]))
        hum = convolve(np.resize(white(rng, period), frames), colouring(rng, 8, 30, tilt_db=-8))
        noise += at_level(hum, rng.uniform(-15, 3))
    return noise


def rumble(rng: Rng, frames: int) -> np.ndarray:
    """Fans, traffic and draughts."""
    shape = colouring(rng, 4, rng.uniform(20, 60), rng.uniform(120, 400), rng.uniform(-9, -2))
    swell = gain(rng.uniform(0, 6) * wander(rng, frames, rng.uniform(0.1, 1)))
    return at_level(convolve(white(rng, frames), shape) * swell, 0)


def knocks(rng: Rng, frames: int) -> np.ndarray:
    """Clicks, bumps and rustles, as when a device is handled."""
    sound = np.zeros(frames, np.float32)
    shapes = [
        colouring(rng, rng.uniform(3, 12), rng.uniform(30, 300), tilt_db=rng.uniform(-10, 1))
        for _ in range(4)
    ]
    for _ in range(int(np.exp(rng.uniform(1, 4.3)))):
        length = int(RATE * np.exp(rng.uniform(-4.5, -0.3)))
        burst = white(rng, length) * np.exp(-6 * np.arange(length) / length) * gain(rng.uniform(-25, 0))
        if rng.random() < 0.3:
            burst = burst * gain(7 * wander(rng, length, 0.02)) * np.hanning(length)
        start = rng.integers(frames - length)
        sound[start : start + length] += convolve(burst, shapes[rng.integers(len(shapes))])
    return at_level(sound, 0)


def everyday(rng: Rng, sources: Sources, frames: int, unbroken: bool) -> np.ndarray:
    """Recorded sounds at another speed and colour: one without a break, or a few now and then."""
    sound = np.zeros(frames, np.float32)
    for _ in range(1 if unbroken else rng.integers(1, 5)):
        recorded = sources.noises[rng.integers(len(sources.noises))]
        piece = soxr.resample(recorded, RATE * np.exp(rng.uniform(-0.5, 0.5)), RATE, "LQ")
        if unbroken:
            sound = np.resize(np.concatenate([piece, piece[::-1]]), frames)
        else:
            start = rng.integers(frames - RATE)
            sound[start : start + len(piece)] += piece[: frames - start] * gain(rng.uniform(-10, 0))
    shape = colouring(rng, 4, rng.uniform(30, 200), tilt_db=rng.uniform(-4, 1))
    if rng.random() < 0.5:
        shape = convolve(effects.room(rng, sources, rng.uniform(-8, 10)), shape)
    return at_level(convolve(sound, shape), 0)


def music(rng: Rng, sources: Sources, frames: int) -> np.ndarray:
    """From another program or a radio: recorded, or a synthesiser's notes. It may begin and end."""
    if rng.random() < 0.7:
        speed, recorded = np.exp(rng.uniform(-0.4, 0.4)), sources.draw_music(rng)
        piece = recorded.take(rng.integers(len(recorded)) + np.arange(int(frames * speed) + 8), mode="wrap")
        sound = soxr.resample(piece, RATE * speed, RATE, "LQ")[:frames]
    else:
        sound = sum(_melody(rng, frames) for _ in range(rng.integers(2, 5)))
    start = rng.choice([0, int(rng.integers(frames * 3 // 4))])
    sound[:start] = sound[rng.choice([frames, start + int(rng.uniform(1, 8) * RATE)]) :] = 0
    shape = colouring(rng, 4, rng.uniform(40, 400), tilt_db=rng.uniform(-2, 3))
    return at_level(convolve(sound, convolve(effects.room(rng, sources, rng.uniform(-8, 25)), shape)), 0)


def _melody(rng: Rng, frames: int) -> np.ndarray:
    sound, start, beat = np.zeros(frames, np.float32), 0, int(rng.uniform(0.12, 0.6) * RATE)
    harmonics = np.arange(1, rng.integers(2, 12), dtype=np.float32)
    timbre = gain(rng.normal(0, 4, len(harmonics))) / harmonics ** np.float32(rng.uniform(0.5, 2))
    key_hz, decay, attack_s = np.exp(rng.uniform(4.4, 6.2)), rng.uniform(0, 6), np.exp(rng.uniform(-6, -2))
    while start < frames:
        time_s = np.arange(min(beat * rng.choice([1, 2, 4]), frames - start), dtype=np.float32) / RATE
        pitches_hz = np.float32(key_hz * 2 ** (rng.integers(13) / 12)) * harmonics
        note = (timbre * (pitches_hz < RATE / 2)) @ np.sin(2 * np.pi * np.outer(pitches_hz, time_s))
        shape = np.minimum(np.minimum(time_s / attack_s, time_s[::-1] / 0.01), 1) * np.exp(-decay * time_s)
        sound[start : start + len(note)] = note * shape
        start += len(note)
    return sound


def chime(rng: Rng, frames: int) -> np.ndarray:
    """What a device plays before anyone speaks: a held tone or two, or a few struck notes."""
    time_s = np.arange(frames) / RATE
    if rng.random() < 0.5:
        pitches_hz = np.exp(rng.uniform(np.log(200), np.log(2000))) * np.array([1, rng.uniform(1.05, 1.8)])
        tones = np.sin(2 * np.pi * np.outer(pitches_hz[: rng.choice([1, 1, 2])], time_s)).sum(0)
        return np.clip(tones * rng.choice([1, 1, 1, 20]), -2, 2) / 1.5
    sound, partials = np.zeros(frames), np.array([1, *rng.choice([[2.0, 3.0], [2.76, 5.4], [1.26, 1.5]])])
    for start in [0, *rng.integers(frames * 2 // 3, size=rng.integers(4))]:
        pitches_hz = np.minimum(np.exp(rng.uniform(np.log(300), np.log(1600))) * partials, 7000)
        struck_s = time_s[: frames - start]
        tones = gain(rng.uniform(-30, 0, 3) * [0, 1, 1]) @ np.sin(2 * np.pi * np.outer(pitches_hz, struck_s))
        sound[start:] += tones * np.exp(-struck_s * rng.uniform(1, 8))
    return sound
