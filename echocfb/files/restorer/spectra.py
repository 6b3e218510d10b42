"""What the restorer's network sees, and how its answers filter the sound.

`xp` is numpy, or PyTorch in training. Spectra are (recording, frame, bin). Changing anything here means
training the network again: see docs/training.md.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

Array = Any  # of `xp`

BINS = 256  # of 31 Hz. The suppressor's output stands above them.
FEATURES, ANSWERS = 12, 10  # for each bin
LEVEL_SPANS, COHERENCE_SPANS = (1, 3, 9, 27), (1, 3)  # means over 81 frames, and over 9
LEAST_POWER, LEAST_SHARE = 1e-14, 1e-6


class Spectra(NamedTuple):
    mic: Array
    linear: Array
    suppressed: Array


def shifted(xp: ModuleType, values: Array, frames: int) -> Array:
    """That many frames later, or earlier if negative."""
    gap = xp.zeros_like(values[:, : abs(frames)])
    return xp.concatenate([gap, values[:, :-frames]] if frames > 0 else [values[:, -frames:], gap], 1)


def analysed(xp: ModuleType, hops: Array) -> Array:
    """From samples (recording, hop, sample). A frame is a hop and the one before it."""
    frames = xp.concatenate([shifted(xp, hops, 1), hops], 2)
    return xp.fft.rfft(frames * _taper(xp, frames))[..., :BINS]


def synthesised(xp: ModuleType, spectrum: Array, hop_samples: int) -> Array:
    """The way back. The last hop lacks the frame that would follow."""
    frames = xp.fft.irfft(spectrum, 2 * hop_samples)
    frames = frames * _taper(xp, frames)
    return frames[..., hop_samples:] + shifted(xp, frames[..., :hop_samples], -1)


def features_of(xp: ModuleType, spectra: Spectra) -> Array:
    """(recording, frame, bin, feature). All are ratios, so the level does not matter."""
    mic, linear, suppressed = spectra
    level = smoothed(xp, power_of(linear).mean(2)[..., None], LEVEL_SPANS) + LEAST_POWER
    linear, estimate, suppressed = (part * level**-0.5 for part in (linear, mic - linear, suppressed))
    left, estimated, kept, heard = (
        power_of(part) + LEAST_SHARE for part in (linear, estimate, suppressed, linear + estimate)
    )
    cross = linear * estimate.conj()
    spread = smoothed(xp, left, COHERENCE_SPANS) * smoothed(xp, estimated, COHERENCE_SPANS)
    phase = linear * left**-0.5
    turns = (
        cross * (left * estimated) ** -0.5,
        smoothed(xp, cross, COHERENCE_SPANS) * spread**-0.5 * 2,
        phase * _neighbour(xp, phase, 1).conj(),  # how far the bin's frequency is off its centre
    )
    return xp.stack(
        [
            *(xp.log(power) * 0.25 + 0.75 for power in (left, estimated, kept, heard)),
            xp.log(smoothed(xp, left, LEVEL_SPANS)) * 0.25 + 0.5,
            (kept / left).clip(max=4) ** 0.5 * 2 - 1,
            *(part for turn in turns for part in (turn.real, turn.imag)),
        ],
        3,
    )


def filtered(xp: ModuleType, spectra: Spectra, answers: Array) -> Array:
    """A complex filter over three frames and the echo estimate, then a gain, mixed with the suppressor's."""
    mic, linear, suppressed = spectra
    estimate = mic - linear
    left, estimated = (smoothed(xp, power_of(part), (1,)) for part in (linear, estimate))
    estimate = estimate * (left / (left + estimated + LEAST_POWER)) ** 0.5  # no louder than what it corrects
    own = linear
    for tap, part in enumerate((linear, estimate, _neighbour(xp, linear, 1), _neighbour(xp, linear, -1)), 1):
        own = own + part * (answers[..., 2 * tap] + 1j * answers[..., 2 * tap + 1])
    return suppressed + sigmoid(xp, answers[..., 0]) * (own * sigmoid(xp, answers[..., 1]) - suppressed)


def sigmoid(xp: ModuleType, logits: Array) -> Array:
    return 0.5 + 0.5 * xp.tanh(logits / 2)


def _taper(xp: ModuleType, frames: Array) -> Array:
    places = xp.ones_like(frames[0, 0]).cumsum(0) - 0.5
    return xp.sin(places * (math.pi / len(places)))


def power_of(spectrum: Array) -> Array:
    return spectrum.real**2 + spectrum.imag**2


def smoothed(xp: ModuleType, values: Array, spans: tuple[int, ...]) -> Array:
    for span in spans:
        values = (shifted(xp, values, span) + values + shifted(xp, values, -span)) * (1 / 3)
    return values


def _neighbour(xp: ModuleType, spectrum: Array, frames: int) -> Array:
    """Turned so that a tone at a bin's centre keeps its phase."""
    neighbour = shifted(xp, spectrum, frames)
    neighbour[..., 1::2] *= -1
    return neighbour
