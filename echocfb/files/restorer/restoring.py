"""Runs the restorer over a recording, a stretch at a time. Where nobody talks it changes nothing."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

from echocfb.dsp.framing import Framing
from echocfb.files.restorer.network import infer
from echocfb.files.restorer.spectra import BINS, Spectra, analysed, features_of, filtered, synthesised
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
STRETCH_HOPS, MARGIN_HOPS = 512, 40  # of 16 ms
USUAL_WISHES = (0.0, 0.0)  # at the default strength
FADE_HOPS = 8  # around a voice


@cache
def _weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS_FILE) as stored:
        return {name: stored[name].astype(np.float32) for name in stored.files}


def restored(
    mic: Tape, linear: Tape, suppressed: Tape, sample_rate: int, latency_samples: int, strength: float
) -> Blocks:
    """`suppressed` with its voice restored. It and `linear` lag `mic` that much, and are used up."""
    hop = 2 * Framing(sample_rate).block_samples
    wishes = np.array(
        [[np.interp(strength, (0, 0.5, 1), (-1, usual, 1)) for usual in USUAL_WISHES]], np.float32
    )
    position, margin = 0, MARGIN_HOPS * hop
    while frames := suppressed.frames_from(position, STRETCH_HOPS * hop):
        start = max(position - margin, 0)
        size = -(-suppressed.frames_from(start, position - start + frames + margin) // hop) * hop + hop
        given = [
            mic.read(start - latency_samples, size),
            linear.read(start, size),
            suppressed.read(start, size),
        ]
        clean = given[2]
        for channel in range(mic.channels):
            hops = (side[:, channel].reshape(1, -1, hop) for side in given)
            clean[:, channel] += _change(Spectra(*map(_in_bins, hops)), wishes, hop)
        yield clean[position - start :][:frames]
        position += frames
        for tape in (linear, suppressed):
            tape.forget_before(position - margin)


def _in_bins(hops: np.ndarray) -> np.ndarray:
    """A low rate has too few."""
    spectrum = analysed(np, hops).astype(np.complex64)
    return np.pad(spectrum, ((0, 0), (0, 0), (0, BINS - spectrum.shape[2])))


def _change(spectra: Spectra, wishes: np.ndarray, hop_samples: int) -> np.ndarray:
    answers, voice_logits = infer(np, _weights(), features_of(np, spectra), wishes)
    is_near_voice = ndimage.maximum_filter1d(voice_logits[0] > 0, 2 * FADE_HOPS + 1)
    shares = np.convolve(np.pad(is_near_voice, FADE_HOPS // 2, "edge"), np.ones(FADE_HOPS + 1), "valid")
    change = (filtered(np, spectra, answers) - spectra.suppressed) * np.float32(shares / (FADE_HOPS + 1))[
        :, None
    ]
    return synthesised(np, change, hop_samples).ravel()
