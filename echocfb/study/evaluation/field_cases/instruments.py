"""Seeded music that rings on without a pause, as a steady background does."""

import numpy as np

CHORD_ROOTS_SEMITONES = (0, 3, 5, 7, 8, 10)  # Over the guitar's low E.
STRINGS_SEMITONES = (0, 7, 12, 16, 19, 24)
LOW_E_HZ = 82.41
BAR_S, STRUM_S, PARTIALS = 2.0, 0.02, 14


def _note(rng: np.random.Generator, time_s: np.ndarray, semitones: float, decay_per_s: float) -> np.ndarray:
    """Higher partials are weaker and die sooner."""
    hz, note = LOW_E_HZ * 2 ** (semitones / 12) * rng.uniform(0.998, 1.002), np.zeros_like(time_s)
    for partial in range(1, PARTIALS + 1):
        level, phase = rng.uniform(0.4, 1) / partial, rng.uniform(0, 2 * np.pi)
        decay = np.exp(-decay_per_s * (1 + partial / 4) * time_s)
        note += level * decay * np.sin(2 * np.pi * hz * partial * time_s + phase)
    return note * np.clip(np.minimum(time_s / 0.004, (BAR_S - time_s) / 0.03), 0, 1)


def _bars(time_s: np.ndarray, seed: int, with_band: bool) -> np.ndarray:
    rng, bars = np.random.default_rng(seed), []
    for bar in range(int(time_s[-1] / BAR_S) + 1):
        age_s = (time_s[time_s // BAR_S == bar] - bar * BAR_S).astype(np.float32)
        root = rng.choice(CHORD_ROOTS_SEMITONES)
        strings = enumerate(STRINGS_SEMITONES)
        sound = sum(_note(rng, age_s - index * STRUM_S, root + step, 0.5) for index, step in strings)
        if with_band:
            organ = sum(_note(rng, age_s, root + step, 0.0) for step in (19, 24, 28))
            bass = _note(rng, age_s % 0.5, root - 12, 2.0)
            drums = rng.standard_normal(len(age_s)) * (
                np.exp(-((age_s + 0.5) % 1) / 0.06) + 0.2 * np.exp(-(age_s % 0.25) / 0.03)
            )
            sound = sound + 0.5 * organ + 2 * bass + 2 * drums
        bars.append(np.asarray(sound))
    return np.concatenate(bars)


def guitar(time_s: np.ndarray, seed: int = 0) -> np.ndarray:
    """A strummed chord in each bar."""
    return _bars(time_s, seed, with_band=False)


def band(time_s: np.ndarray, seed: int = 0) -> np.ndarray:
    """The guitar with an organ, a bass and drums."""
    return _bars(time_s, seed, with_band=True)
