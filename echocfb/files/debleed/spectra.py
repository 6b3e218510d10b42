"""The short-time spectra in which microphones are compared, by frame and by moment."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from echocfb.files.debleed.links import SOUND_RATE, Fingerprint, Link

HOP_SAMPLES, FRAME_SAMPLES = 256, 768  # frame k is centred on sample k * HOP_SAMPLES of a fingerprint
MOMENT_FRAMES = 8
FRAME_S = HOP_SAMPLES / SOUND_RATE
MOMENT_S = MOMENT_FRAMES * FRAME_S
BINS, BANDS = np.arange(24, 344), 10  # 250 to 3,600 Hz
CHUNK_FRAMES, SECTION_CHUNKS = 256, 8
NOISE_SHARE, NOISE_MARGIN = 0.05, 4.0  # of the time, in which there is only noise; and how far that swells
TINY_POWER = 1e-20

_TAPER = np.hanning(FRAME_SAMPLES).astype(np.float32)


@dataclass(frozen=True)
class Section:
    """About a minute of two microphones. Arrays are (moment, bin)."""

    first_moment: int
    phases: np.ndarray  # of the one against the other: of size 1 if steady, and 0 if either has only noise
    levels: np.ndarray  # the same, each frame's times the one's level over the other's in dB


def band_powers(fingerprint: Fingerprint) -> np.ndarray:
    """(frame, band) of all channels, in whole moments."""
    powers = [np.zeros((0, BANDS), np.float32)]
    for frames in _chunks(fingerprint):
        power = _power(_spectra(fingerprint, frames * FRAME_S)).sum(axis=0)
        powers.append(power.reshape(len(frames), BANDS, -1).sum(axis=2))
    return np.concatenate(powers)


def noise_power(powers: np.ndarray) -> np.ndarray:
    """The most that noise alone gives in each column. A muted microphone says nothing about that."""
    recorded = powers[powers.any(axis=1)]
    return NOISE_MARGIN * np.quantile(recorded if len(recorded) else [[0]], NOISE_SHARE, axis=0) + TINY_POWER


def sections(one: Fingerprint, other: Fingerprint, link: Link) -> Iterator[Section]:
    chunks = list(_chunks(one))
    for first in range(0, len(chunks), SECTION_CHUNKS):
        compared = [_compared(one, other, link, frames) for frames in chunks[first : first + SECTION_CHUNKS]]
        phases, levels, *powers = (np.concatenate(parts) for parts in zip(*compared, strict=True))
        # A fan that both hear would otherwise be a talker who never stops.
        weights = np.min([1 - np.minimum(noise_power(p) / (p + TINY_POWER), 1) for p in powers], axis=0)
        yield Section(first * CHUNK_FRAMES // MOMENT_FRAMES, phases * weights, levels * weights)


def by_moment(frames: np.ndarray) -> np.ndarray:
    return frames.reshape(len(frames) // MOMENT_FRAMES, MOMENT_FRAMES, *frames.shape[1:]).mean(axis=1)


def in_time_of(link: Link, rows: int, others: np.ndarray, row_s: float, missing: int = 0) -> np.ndarray:
    """The other microphone's frames or moments, at this one's."""
    numbers = np.nan_to_num(link.others_time_s(row_s * np.arange(rows)) / row_s, nan=-1).round().astype(int)
    taken = others.take(numbers, axis=0, mode="clip")
    taken[(numbers < 0) | (numbers >= len(others))] = missing
    return taken


def widened(flags: np.ndarray, before: int, after: int) -> np.ndarray:
    return np.convolve(np.append(flags, False), np.ones(before + 1 + after))[before : before + len(flags)] > 0


def joined(flags: np.ndarray, reach: int) -> np.ndarray:
    """With the gaps of up to twice `reach` filled in."""
    return flags | ~widened(~widened(flags, reach, reach), reach, reach)


def _chunks(fingerprint: Fingerprint) -> Iterator[np.ndarray]:
    first = 0
    while samples := fingerprint.sound.rows_from(first * HOP_SAMPLES, CHUNK_FRAMES * HOP_SAMPLES):
        yield first + np.arange(-(-samples // (HOP_SAMPLES * MOMENT_FRAMES)) * MOMENT_FRAMES)
        first += CHUNK_FRAMES


def _compared(one: Fingerprint, other: Fingerprint, link: Link, frames: np.ndarray) -> tuple[np.ndarray, ...]:
    sides = _spectra(one, frames * FRAME_S), _spectra(other, link.others_time_s(frames * FRAME_S))
    # The loudest channel, since the sum of an anti-phase pair is silence.
    ones, others = (side[_power(side).sum(axis=(1, 2)).argmax()] for side in sides)
    powers = _power(ones), _power(others)
    phases = ones * others.conj() / (np.abs(ones) * np.abs(others) + TINY_POWER)
    levels = phases * 10 * np.log10((powers[0] + TINY_POWER) / (powers[1] + TINY_POWER))
    return tuple(map(by_moment, (phases, levels, *powers)))


def _spectra(fingerprint: Fingerprint, times_s: np.ndarray) -> np.ndarray:
    """(channel, frame, bin), around times that may lie between samples. Silence where they are NaN."""
    centres = np.nan_to_num(times_s * SOUND_RATE, nan=-FRAME_SAMPLES)
    starts = centres.round().astype(int) - FRAME_SAMPLES // 2
    frames = []
    for run in np.split(starts, 1 + np.flatnonzero(np.abs(np.diff(starts)) > FRAME_SAMPLES)):
        sound = fingerprint.sound.read(int(run.min()), int(np.ptp(run)) + FRAME_SAMPLES)
        frames.append(sliding_window_view(sound.T, FRAME_SAMPLES, axis=1)[:, run - run.min()])
    spectra = fft.rfft(np.concatenate(frames, axis=1) * _TAPER)[..., BINS[0] : BINS[-1] + 1]
    turns = np.outer(centres - centres.round(), 2 * np.pi * BINS / FRAME_SAMPLES).astype(np.float32)
    return spectra * (np.cos(turns) + 1j * np.sin(turns))


def _power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2
