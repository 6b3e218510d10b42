"""Runs the real canceller over a call, and keeps what a network sees and what it should make of it."""

from collections.abc import Collection, Iterable, Iterator
from functools import partial

import numpy as np
import soxr
from scipy import ndimage, signal

from echocfb import EchoCanceller
from echocfb.canceller import view_of
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.high_pass import high_pass_coefficients
from echocfb.files.low_band import with_bass
from echocfb.files.priming import keep_room_tone, prime
from echocfb.files.tape import Tape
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
LOUDEST = 6e4  # Samples are stored in 16-bit floats.
FOLLOWING_SHARE = 0.2  # Of the calls: they reach a canceller that has just heard another.
PRIMED_SHARE, PRIMED_S, OTHER_STRENGTH_SHARE = 0.7, 12, 0.1  # Of the restorer's calls.
LOCAL_PARTS, GIVEN_PARTS = ("voice", "sounds", "background"), ("mic", "error", "suppressed")

SUPPRESSOR_BLOCK = np.dtype(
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
RESTORER_BLOCK = np.dtype(
    [("talking", np.int8), *((part, "f2", BLOCK_SAMPLES) for part in (*GIVEN_PARTS, *LOCAL_PARTS))],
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


def _draw_canceller(rng: np.random.Generator, strength: float = 0.5) -> tuple[EchoCanceller, bool]:
    """And whether it has a high-pass filter."""
    canceller = partial(EchoCanceller, 8000 if rng.random() < 0.09 else RATE, strength=strength)
    if rng.random() < 0.03:
        return canceller(components="nlms", tail_ms=rng.choice([64, 128, 256])), False
    return canceller(tail_ms=(None, 128, 64, 512)[rng.choice(4, p=[0.93, 0.03, 0.02, 0.02])]), True


def _at_rate(parts: Iterable[np.ndarray], rate: int, new_rate: int) -> list[np.ndarray]:
    return [part if rate == new_rate else soxr.resample(part, rate, new_rate) for part in parts]


def _stored(call: Call, block: np.dtype, rate: int, parts: dict[str, np.ndarray]) -> np.ndarray:
    parts = dict(zip(parts, _at_rate(parts.values(), rate, RATE), strict=True))
    level = max(active_rms(parts["voice"]), active_rms(parts["error"]) / LOUDEST_ERROR)
    example = np.zeros(BLOCKS, block)
    for name, part in parts.items():
        example[name] = (part.reshape(BLOCKS, -1) / level).astype(np.float32).clip(-LOUDEST, LOUDEST)
    example["talking"] = _talking(call.dry_voice)
    return example


def _suppressor_example(call: Call, canceller: EchoCanceller, has_high_pass: bool) -> np.ndarray:
    rate = canceller.sample_rate
    mic, reference, *local = _at_rate((call.mic, call.reference, *call.local), RATE, rate)
    if has_high_pass:
        local = [signal.lfilter(*high_pass_coefficients(rate), part) for part in local]
    scalars, planes, error = listen(
        canceller, mic, reference, {at // BLOCK_SAMPLES for at in call.announced_jumps}
    )
    local = [np.pad(part, (view_of(canceller).lookahead_samples, 0))[: len(part)] for part in local]
    parts = dict(zip(LOCAL_PARTS, local, strict=True), error=error.ravel())
    example = _stored(call, SUPPRESSOR_BLOCK, rate, parts)
    example["scalars"], example["planes"] = np.rint(scalars / FEATURE_STEP), np.rint(planes / FEATURE_STEP)
    return example


def _restorer_example(call: Call, canceller: EchoCanceller, is_primed: bool) -> np.ndarray:
    """As file mode runs the canceller."""
    rate, late = canceller.sample_rate, canceller.latency_samples
    mic, reference, *local = _at_rate((call.mic, call.reference, *call.local), RATE, rate)
    keep_room_tone(canceller)
    if is_primed:
        prime(canceller, [(mic[: PRIMED_S * rate], reference[: PRIMED_S * rate])])
    outputs = canceller.process_all(np.pad(mic, (0, late)), np.pad(reference, (0, late)))
    tapes = Tape([mic[:, None]], 1), Tape([outputs.linear[:, None]], 1)
    linear = with_bass(*tapes, view_of(canceller).settings, late).read(late, len(mic))[:, 0]
    parts = mic, linear, outputs.clean[late:], *local
    return _stored(call, RESTORER_BLOCK, rate, dict(zip(GIVEN_PARTS + LOCAL_PARTS, parts, strict=True)))


def suppressor_examples(seeds: Iterable[int], sources: Sources) -> Iterator[np.ndarray]:
    """A call for each seed, as an array of SUPPRESSOR_BLOCK."""
    listener = None
    for seed in seeds:
        rng = np.random.default_rng(seed)
        follows = listener is not None and rng.random() < FOLLOWING_SHARE
        listener = listener if listener and follows else _draw_canceller(rng)
        example = _suppressor_example(make_call(rng, sources), *listener)
        example["follows"] = follows
        yield example


def restorer_examples(seeds: Iterable[int], sources: Sources) -> Iterator[np.ndarray]:
    """A call for each seed, as an array of RESTORER_BLOCK."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        canceller, _ = _draw_canceller(rng, rng.random() if rng.random() < OTHER_STRENGTH_SHARE else 0.5)
        yield _restorer_example(make_call(rng, sources), canceller, rng.random() < PRIMED_SHARE)
