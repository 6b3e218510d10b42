"""Runs the restorer over a recording, a stretch at a time. Where nobody talks it changes nothing."""

from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

from echocfb.dsp.framing import Framing
from echocfb.files.restorer.network import infer
from echocfb.files.restorer.spectra import (
    BINS,
    COHERENCE_SPANS,
    LEAST_POWER,
    Spectra,
    analysed,
    features_of,
    filtered,
    power_of,
    smoothed,
    synthesised,
)
from echocfb.files.source import Blocks
from echocfb.files.tape import Tape

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
STRETCH_HOPS, MARGIN_HOPS = 384, 32  # of 16 ms
NEAR_SPANS, FADE_SPANS = (1, 3, 4), (1, 3)  # 8 hops to either side of a voice, and a fade over 9
USUAL_WISHES = (0.0, 1.0)  # at the default strength
# The two networks err differently, so a mix loses fewer words than either. An even one costs room tone.
CHANGE_SHARE = 2 / 3
# The network takes longer than all else, so it is spared a stretch in which the suppressor heard no hint of
# a voice, or took less than this share of the power.
HINTED_PROBABILITY, NEGLIGIBLE_SHARE = 0.2, 1e-3

_thread_pools = cache(ThreadpoolController)


@cache
def _weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS_FILE) as stored:
        return {name: stored[name].astype(np.float32) for name in stored.files}


def restored(
    mic: Tape,
    linear: Tape,
    suppressed: Tape,
    voice_probability: Tape,
    sample_rate: int,
    latency_samples: int,
    strength: float,
) -> Blocks:
    """`suppressed` with its voice restored. All but `mic` lag it by that much, and are used up."""
    hop = 2 * Framing(sample_rate).block_samples
    wishes = np.array(
        [np.interp(strength, (0, 0.5, 1), (-1, usual, 1)) for usual in USUAL_WISHES], np.float32
    )
    position, margin, outputs = 0, MARGIN_HOPS * hop, (linear, suppressed, voice_probability)
    while frames := suppressed.frames_from(position, STRETCH_HOPS * hop):
        start = max(position - margin, 0)
        size = -(-suppressed.frames_from(start, position - start + frames + margin) // hop) * hop + hop
        heard = mic.read(start - latency_samples, size)
        left, clean, probability = (tape.read(start, size) for tape in outputs)
        for channel in range(mic.channels):
            if not _is_worth_restoring(left[:, channel], clean[:, channel], probability[:, channel]):
                continue
            spectra = Spectra(*(_analysed(side[:, channel], hop) for side in (heard, left, clean)))
            change = synthesised(np, _change(spectra, wishes), hop).ravel()
            is_on = heard[:, channel].reshape(-1, hop // 2).any(axis=1)  # frames must not smear into a mute
            clean[:, channel] += change * is_on.repeat(hop // 2)
        yield clean[position - start :][:frames]
        position += frames
        for tape in outputs:
            tape.forget_before(position - margin)


def _is_worth_restoring(linear: np.ndarray, suppressed: np.ndarray, voice_probability: np.ndarray) -> bool:
    is_hinted = voice_probability.max() > HINTED_PROBABILITY
    return is_hinted and np.sum((linear - suppressed) ** 2) > NEGLIGIBLE_SHARE * np.sum(linear**2)


def _analysed(samples: np.ndarray, hop_samples: int) -> np.ndarray:
    """A low rate has too few bins."""
    spectrum = analysed(np, samples.reshape(1, -1, hop_samples)).astype(np.complex64)
    return np.pad(spectrum, ((0, 0), (0, 0), (0, BINS - spectrum.shape[2])))


def _change(spectra: Spectra, wishes: np.ndarray) -> np.ndarray:
    with _thread_pools().limit(limits=1):  # more threads gain nothing here, and would slow a batch's workers
        answers, voice_logits = infer(np, _weights(), features_of(np, spectra), wishes[None])
    change = filtered(np, spectra, answers) - spectra.suppressed
    is_near_voice = smoothed(np, (voice_logits[..., None] > 0).astype(np.float32), NEAR_SPANS) > 0
    shares = CHANGE_SHARE * smoothed(np, is_near_voice.astype(np.float32), FADE_SPANS)
    # It changes no more than the suppressor took, so a voice that was spared stays spared.
    taken, changed = (
        smoothed(np, power_of(part).sum(2, keepdims=True), COHERENCE_SPANS)
        for part in (spectra.linear - spectra.suppressed, change)
    )
    return change * (shares * np.sqrt(np.minimum(taken / (changed + LEAST_POWER), 1)))
