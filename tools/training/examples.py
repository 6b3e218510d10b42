"""Runs the real canceller over a call, and keeps what the network saw and what it should have made of it."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import soxr
from scipy import ndimage, signal

from echocfb import EchoCanceller
from echocfb.canceller import view_of
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.high_pass import high_pass_coefficients
from echocfb.suppression.bands import BANDS
from echocfb.suppression.features import PLANES, SCALARS
from tools.training.effects import active_rms
from tools.training.scenes import SCENE_S, Call, make_call
from tools.training.sources import RATE, Sources

BLOCKS, BLOCK_SAMPLES = round(SCENE_S / BLOCK_S), Framing(RATE).block_samples
FEATURE_STEP = 1 / 32  # Features are stored in a byte each.
# Someone is talking while their dry voice is within this of its level, and for a moment after.
TALKING_DB, HANGOVER_BLOCKS = -20.0, 25
# The loss hears a call at its voice's level, unless the linear output is this much louder.
LOUDEST_ERROR = 4.0
FOLLOWING_SHARE = 0.2  # Of the calls: they reach a canceller that has just heard another.
LOCAL_PARTS = ("voice", "sounds", "background")

BLOCK = np.dtype(
    [
        ("scalars", np.int8, SCALARS),
        ("talking", np.int8),
        ("follows", np.int8),
        ("planes", np.int8, (PLANES, BANDS)),
        ("error", "f2", BLOCK_SAMPLES),  # The linear output.
        *((part, "f2", BLOCK_SAMPLES) for part in LOCAL_PARTS),
    ],
    align=True,
)


def listen(
    canceller: EchoCanceller, mic: np.ndarray, reference: np.ndarray, jump_blocks: Collection[int] = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's scalars, planes and linear output."""
    view = view_of(canceller)
    assert view.suppressor
    block, features = view.block_samples, view.suppressor.features
    seen = (
        features.scalars,
        features.planes.reshape(PLANES, BANDS),
        view.suppressor.powers.error_frame[-block:],
    )
    count = len(mic) // block
    scalars, planes, error = (np.empty((count, *part.shape), np.float32) for part in seen)
    for index in range(count):
        if index in jump_blocks:
            canceller.expect_delay_change()
        span = slice(index * block, (index + 1) * block)
        canceller.process(mic[span], reference[span])
        scalars[index], planes[index], error[index] = seen
    return scalars, planes, error


def _talking(dry_voice: np.ndarray) -> np.ndarray:
    powers = np.mean(dry_voice.reshape(BLOCKS, -1) ** 2, axis=1)
    loud = powers > active_rms(dry_voice) ** 2 * 10 ** (TALKING_DB / 10)
    return ndimage.maximum_filter1d(np.roll(loud, 1), HANGOVER_BLOCKS, origin=HANGOVER_BLOCKS // 2)


def _draw_canceller(rng: np.random.Generator) -> tuple[EchoCanceller, bool]:
    """And whether it has a high-pass filter."""
    rate = 8000 if rng.random() < 0.09 else RATE
    if rng.random() < 0.03:
        return EchoCanceller(rate, components="nlms", tail_ms=rng.choice([64, 128, 256])), False
    return EchoCanceller(rate, tail_ms=(None, 128, 64, 512)[rng.choice(4, p=[0.93, 0.03, 0.02, 0.02])]), True


def _example(call: Call, canceller: EchoCanceller, has_high_pass: bool) -> np.ndarray:
    rate = canceller.sample_rate
    mic, reference, *local = (
        part if rate == RATE else soxr.resample(part, RATE, rate)
        for part in (call.mic, call.reference, *call.local)
    )
    if has_high_pass:
        local = [signal.lfilter(*high_pass_coefficients(rate), part) for part in local]
    scalars, planes, error = listen(
        canceller, mic, reference, {at // BLOCK_SAMPLES for at in call.announced_jumps}
    )
    local = [np.pad(part, (view_of(canceller).lookahead_samples, 0))[: len(part)] for part in local]
    error, *local = (
        part if rate == RATE else soxr.resample(part, rate, RATE) for part in (error.ravel(), *local)
    )
    level = max(active_rms(local[0]), active_rms(error) / LOUDEST_ERROR)
    example = np.zeros(BLOCKS, BLOCK)
    example["scalars"], example["planes"] = np.rint(scalars / FEATURE_STEP), np.rint(planes / FEATURE_STEP)
    for name, part in zip(("error", *LOCAL_PARTS), (error, *local), strict=True):
        example[name] = (part.reshape(BLOCKS, -1) / level).astype(np.float32)
    example["talking"] = _talking(call.dry_voice)
    return example


def make_examples(seeds: Iterable[int], sources: Sources) -> Iterator[np.ndarray]:
    """A call for each seed, as an array of BLOCK."""
    listener = None
    for seed in seeds:
        rng = np.random.default_rng(seed)
        follows = listener is not None and rng.random() < FOLLOWING_SHARE
        listener = listener if listener and follows else _draw_canceller(rng)
        example = _example(make_call(rng, sources), *listener)
        example["follows"] = follows
        yield example
