"""Seeded music that rings on without a pause, as a steady background does."""

import numpy as np
from scipy import ndimage

CHORD_ROOTS_SEMITONES = (0, 3, 5, 7, 8, 10)  # Over the guitar's low E.
STRINGS_SEMITONES = (0, 7, 12, 16, 19, 24)
LOW_E_HZ = 82.41
BAR_S, STRUM_S, PARTIALS = 2.0, 0.02, 14
SCALE_SEMITONES, NOTE_S, TUNE_NOTES = (0, 2, 4, 5, 7, 9, 12), 0.5, 64
GLIDE_S, VIBRATO_HZ, VIBRATO_SEMITONES, FORMANTS_HZ = 0.06, 5.5, 0.25, (700, 1200, 2600)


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


def melody(time_s: np.ndarray, *, is_sung: bool = False) -> np.ndarray:
    """A guide's notes. A singer glides between them, a little out of tune and with a vibrato."""
    rng, step_s = np.random.default_rng(0), time_s[1] - time_s[0]
    beat, age_s = np.divmod(np.maximum(time_s, 0), NOTE_S)
    notes = rng.choice(SCALE_SEMITONES, TUNE_NOTES) + is_sung * rng.normal(0, 0.1, TUNE_NOTES)
    semitones = notes.take(beat.astype(int), mode="wrap")
    if is_sung:
        semitones = ndimage.uniform_filter1d(semitones, round(GLIDE_S / step_s))
        semitones += VIBRATO_SEMITONES * np.sin(2 * np.pi * VIBRATO_HZ * time_s)
    hz = 220 * 2 ** (semitones / 12)
    phase, sound = 2 * np.pi * np.cumsum(hz) * step_s, np.zeros_like(time_s)
    for partial in range(1, PARTIALS + 1):
        vowel = 0.2 + sum(1 / (1 + ((partial * hz - formant) / 130) ** 2) for formant in FORMANTS_HZ)
        sound += np.sin(partial * phase) / partial * (vowel if is_sung else 1)
    return sound * np.clip(np.minimum(age_s, NOTE_S - 0.02 - age_s) / 0.03, 0, 1)
