"""The Kalman pair's recursion, as pure functions."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy.signal import lfilter

from echocfb import EchoCfbError, theory
from echocfb.study.theory.block_spectra import block_of, leaked, spectrum_of

BLOCK, PARTITIONS, BLOCKS, RUNS, EMPHASIS = 16, 6, 400, 200, 0.5
TRANSFORM = np.exp(-1j * np.pi * np.outer(np.arange(2 * BLOCK), np.arange(BLOCK) + 0.5) / BLOCK)


def samples_of(spectra):
    return (spectra @ TRANSFORM.conj().T).real / BLOCK


def ensemble_and_prediction(seed, *, cycle_blocks, leak, noise_level):
    """EMSE by block, as `KalmanEmse` lists it, of real filters that share gains but not their noise."""
    rng = np.random.default_rng(seed)
    played = rng.standard_normal((BLOCKS + PARTITIONS) * BLOCK)
    taps = (PARTITIONS + 2) * BLOCK
    path = rng.standard_normal(taps) * 0.93 ** np.arange(taps)
    echo = np.convolve(played, path)[: len(played)].reshape(-1, BLOCK)
    spectra = np.lib.stride_tricks.sliding_window_view(played, 2 * BLOCK)[::BLOCK] @ TRANSFORM
    steps = np.array([0.5, 0.08])[:, None, None] * rng.uniform(0.5, 1.5, (2, PARTITIONS, BLOCK))
    filters = np.zeros((RUNS, 2, PARTITIONS, BLOCK), complex)
    moments = theory.KalmanMoments.known(np.zeros((2, 1, PARTITIONS, BLOCK), complex))
    measured, predicted, memory = [], [], np.zeros((RUNS, 2, 1))
    for n in range(PARTITIONS, BLOCKS + PARTITIONS):
        reference = spectra[n - PARTITIONS : n][::-1]
        gains, weight = steps / (2 * BLOCK * PARTITIONS), rng.uniform(0.2, 0.8)
        residuals = echo[n] - samples_of((filters * reference).sum(axis=2))[..., BLOCK:]
        heard, memory = lfilter([1], [1, -EMPHASIS], residuals, zi=memory)
        fast, slow = heard[:, 0], heard[:, 1]
        products = (weight * fast + (1 - weight) * slow) ** 2, fast**2, slow**2, fast * slow
        measured.append([product.mean() for product in products])
        errors = (residuals + noise_level * rng.standard_normal((RUNS, 1, BLOCK))) @ TRANSFORM[BLOCK:]
        filters = (1 - leak) * filters + gains * reference.conj() * errors[:, :, None]
        cut = n % PARTITIONS
        filters[:, :, cut] = samples_of(filters[:, :, cut])[..., :BLOCK] @ TRANSFORM[:BLOCK]
        shares = (weight, 0.7 * weight) if cycle_blocks and n % cycle_blocks == 0 else None
        if shares:
            filters = np.stack([share * filters[:, 0] + (1 - share) * filters[:, 1] for share in shares], 1)
        constrained = ((0, cut, BLOCK), (1, cut, BLOCK))
        block = theory.KalmanBlock(gains[:, None], 1 - leak, weight, constrained, shares, EMPHASIS)
        noise_power = np.full(BLOCK, BLOCK * noise_level**2)
        emse, moments = theory.kalman_step(
            moments, block, reference=reference[None], echo=echo[n], noise_power=noise_power
        )
        predicted.append(emse)
    return np.array(measured), np.array(predicted)


@pytest.mark.parametrize(("cycle_blocks", "leak"), [(None, 0), (10, 0), (10, 2e-3)])
def test_each_filter_the_cross_term_and_the_mix_follow_an_ensemble(cycle_blocks, leak):
    curves = ensemble_and_prediction(0, cycle_blocks=cycle_blocks, leak=leak, noise_level=1.0)
    measured, predicted = (curve.reshape(-1, 50, 4).mean(axis=1) for curve in curves)
    assert np.abs(10 * np.log10(predicted / measured)).max() < 1


def test_without_noise_it_is_exact():
    measured, predicted = ensemble_and_prediction(1, cycle_blocks=7, leak=1e-3, noise_level=0.0)
    assert predicted == pytest.approx(measured, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_half_a_frame_comes_back_and_leaks_as_its_window_says(seed):
    rng = np.random.default_rng(seed)
    samples, power = rng.standard_normal(BLOCK), rng.exponential(size=BLOCK) ** 4
    assert block_of(spectrum_of(samples, seed % 2), seed % 2) == pytest.approx(samples, abs=1e-5)
    outputs = [samples_of(unit * np.eye(BLOCK))[:, BLOCK:] @ TRANSFORM[BLOCK:] for unit in (1, 1j)]
    assert leaked(power) == pytest.approx(power @ np.mean(np.abs(outputs) ** 2, axis=0), rel=1e-3)


def test_a_step_leaves_its_arguments_alone_and_refuses_wrong_shapes():
    moments = theory.KalmanMoments.known(np.full((2, 1, 3, BLOCK), 1j))
    before = astuple(moments)
    block = theory.KalmanBlock(np.full((2, 1, 3, BLOCK), 0.1), constrained=((0, 1, BLOCK),))
    signals = {"echo": np.ones(BLOCK), "noise_power": np.ones(BLOCK)}
    theory.kalman_step(moments, block, reference=np.ones((1, 3, BLOCK)), **signals)
    assert all(map(np.array_equal, before, astuple(moments)))
    with pytest.raises(EchoCfbError, match="do not fit"):
        theory.kalman_step(moments, block, reference=np.ones((1, 4, BLOCK)), **signals)
    with pytest.raises(EchoCfbError, match="coefficients must be"):
        theory.KalmanMoments.known(np.zeros((3, BLOCK)))
