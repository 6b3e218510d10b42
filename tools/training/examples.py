"""Runs the real canceller over a call, and keeps what the network saw and what it should have done."""

import numpy as np
import soxr
from scipy import fft, signal

from echocfb import EchoCanceller
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.high_pass import high_pass_coefficients
from echocfb.engine.block_engine import BlockEngine
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bands
from echocfb.suppression.features import FEATURES
from tools.training.scenes import SCENE_S, make_call
from tools.training.sources import RATE, Sources

BLOCKS = round(SCENE_S / BLOCK_S)
FEATURE_STEP = 1 / 32  # Features are stored in a byte each.
LOUDNESS_EXPONENT = 0.3

# `loudness` is the error's compressed magnitude in each band, and `wanted` that of the ideal output.
EXAMPLE = np.dtype(
    [
        ("features", np.int8, (BLOCKS, FEATURES)),
        ("loudness", "f2", (BLOCKS, BANDS)),
        ("wanted", "f2", (BLOCKS, BANDS)),
    ]
)


def _band_matrix() -> np.ndarray:
    matrix = np.zeros((BANDED_BINS, BANDS), np.float32)
    for one_bin, row in zip(np.eye(BANDED_BINS, dtype=np.float32), matrix, strict=True):
        to_bands(one_bin, row)
    return matrix


BAND_MATRIX = _band_matrix()


def make_example(seed: int, sources: Sources) -> np.ndarray:
    rng = np.random.default_rng(seed)
    call = make_call(rng, sources)
    rate = 8000 if rng.random() < 0.06 else RATE
    mic, reference, wanted = (
        soxr.resample(part, RATE, rate) for part in (call.mic, call.reference, call.wanted)
    )
    options: dict = {"tail_ms": rng.choice([256, 128, 64, 512], p=[0.9, 0.04, 0.03, 0.03])}
    if rng.random() < 0.04:
        options = {"components": "nlms", "tail_ms": rng.choice([64, 128, 256])}
    else:
        wanted = signal.lfilter(*high_pass_coefficients(rate), wanted)
    canceller = EchoCanceller(rate, **options)
    engine = canceller._engines[0]
    block = len(engine.output)
    errors = (engine.subtraction if isinstance(engine, BlockEngine) else engine).errors[block:]
    values = engine.suppressor.features.values
    jump_blocks = {frame * BLOCKS // len(call.mic) for frame in call.announced_jumps}
    features, linear = np.empty((BLOCKS, FEATURES), np.float32), np.empty((BLOCKS, block), np.float32)
    for index, blocks in enumerate(zip(mic.reshape(-1, block), reference.reshape(-1, block), strict=True)):
        if index in jump_blocks:
            canceller.expect_delay_change()
        canceller.process(*blocks)
        features[index], linear[index] = values, errors

    window = engine.inputs.windows.analysis * np.exp(-0.5j * np.pi * np.arange(2 * block) / block).astype("F")

    def spectra(samples: np.ndarray, late_samples: int) -> np.ndarray:
        padded = np.pad(samples.astype(np.float32), (block + late_samples, 0))
        return fft.fft(
            np.lib.stride_tricks.sliding_window_view(padded, 2 * block)[::block][:BLOCKS] * window
        )[:, :block]

    error, ideal, bands = (
        spectra(linear.ravel(), 0),
        spectra(wanted, engine.inputs.lookahead_samples),
        BAND_MATRIX[:block],
    )
    error_power, ideal_power = np.abs(error) ** 2 @ bands + 1e-20, np.abs(ideal) ** 2 @ bands
    # Halfway between the gain that restores the magnitude and the one with the least squared error.
    in_phase = np.maximum((error * ideal.conj()).real @ bands, 0) / error_power
    ideal_gain = np.minimum((np.sqrt(ideal_power / error_power) + in_phase) / 2, 1)
    # Loudness is relative to the voice if there is one, but a far louder residual counts too.
    level = np.sqrt(max(ideal_power.mean(), 0.02 * error_power.mean()) * error_power.mean())
    loudness = (error_power / level) ** (LOUDNESS_EXPONENT / 2)
    return np.array(
        (np.rint(features / FEATURE_STEP), loudness, loudness * ideal_gain**LOUDNESS_EXPONENT), EXAMPLE
    )
