import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from echocfb.compiled import kernel, zeros
from echocfb.dsp.high_pass import high_pass, high_pass_coefficients
from echocfb.dsp.history import History, append, overwrite, recent
from echocfb.dsp.recursion import run_recursion
from echocfb.dsp.transform import Transform, to_samples, to_spectrum
from echocfb.study.evaluation.levels import ratio_db


@kernel
def there_and_back(transform, samples, first_block, spectrum, restored):
    to_spectrum(transform, samples, first_block, spectrum)
    to_samples(transform, spectrum, first_block, restored)


@pytest.mark.parametrize("block", [*range(64, 385, 32), *range(448, 769, 64)])
@pytest.mark.parametrize(("first_block", "blocks"), [(0, 2), (0, 1), (1, 1)])
def test_the_transform_matches_its_definition_and_inverts(block, first_block, blocks):
    samples = np.random.default_rng(block).standard_normal(blocks * block).astype(np.float32)
    spectrum, restored = zeros(2, block), zeros(len(samples))
    there_and_back(Transform(block), samples, first_block, spectrum, restored)
    n = first_block * block + np.arange(len(samples))
    expected = np.exp(-1j * np.pi * np.outer(np.arange(block) + 0.5, n) / block) @ samples
    np.testing.assert_allclose(spectrum[0] + 1j * spectrum[1], expected, atol=1e-4)
    np.testing.assert_allclose(restored, samples, atol=1e-5)


@kernel
def there(transform, samples, spectrum):
    to_spectrum(transform, samples, 0, spectrum)


@pytest.mark.parametrize("block", [96, 128, 352, 768])
def test_a_short_spectrum_gets_the_lowest_bins(block):
    samples = np.random.default_rng(block).standard_normal(2 * block).astype(np.float32)
    whole, lowest = zeros(2, block), zeros(2, 64)
    for spectrum in (whole, lowest):
        there(Transform(block), samples, spectrum)
    np.testing.assert_array_equal(lowest, whole[:, :64])


@kernel
def remember(history, blocks, patch, patch_age):
    for index in range(len(blocks)):
        append(history, blocks[index])
    overwrite(history, 0, patch, patch_age)


@given(
    blocks=st.integers(7, 20), length=st.integers(1, 48), age=st.integers(0, 64), patch_age=st.integers(0, 96)
)
def test_a_history_gives_back_any_stretch_wherever_its_ring_wraps(blocks, length, age, patch_age):
    signal, history = np.arange(16 * blocks, dtype=np.float32), History(1, 7, 3, 16)
    remember(history, signal.reshape(blocks, 1, 16), zeros(16) - 1, patch_age)
    signal[len(signal) - patch_age - 16 : len(signal) - patch_age] = -1
    assert np.array_equal(recent(history, 0, length, age), signal[len(signal) - age - length :][:length])


@kernel
def filter_in_blocks(recursion, samples, block):
    for start in range(0, len(samples), block):
        run_recursion(recursion, samples[start : start + block], samples[start : start + block])


@pytest.mark.parametrize("sample_rate", [8000, 48000])
def test_the_vector_recursion_matches_the_plain_one_under_an_offset(sample_rate):
    samples = np.random.default_rng(0).normal(0.3, 0.05, 6400).astype(np.float32)
    expected = lfilter(*high_pass_coefficients(sample_rate), samples)
    filter_in_blocks(high_pass(sample_rate), samples, 64)
    assert ratio_db(expected, samples - expected) > 100
