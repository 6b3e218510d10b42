import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from echocfb.compiled import kernel, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.windows import LONG_FRAME_BLOCKS, Window, analyse, push
from echocfb.study.evaluation.levels import ratio_db
from echocfb.suppression.bands import BANDED_BINS, BANDS, GROUPS, PLACE_OF_BIN, to_bands, to_bins
from echocfb.suppression.features import PLANES, SCALARS
from echocfb.suppression.layers import Dense, Shared, apply_dense, apply_shared, round_signals
from echocfb.suppression.network import CODE, CORE, MEMORY, WEIGHTS_FILE, Network, infer
from echocfb.suppression.synthesis import Synthesis, synthesise


@kernel
def run_network(network, scalars, planes):
    infer(network, scalars, planes)


def logits_by_the_equations(features):
    """Yields each block's band logits and voice logit. Arrays are (group, unit), as in training."""
    with np.load(WEIGHTS_FILE) as stored:
        w = {name: stored[name].astype(float) for name in stored.files}
    states = {"core": np.zeros((2, CORE)), "memory": np.zeros((2, GROUPS, MEMORY))}

    def linear(name, *inputs):
        return np.hstack(inputs) @ w[f"{name}.weight"].T + w.get(f"{name}.bias", 0)

    def lstm(name, *inputs):
        output, cell = states[name]
        gates = np.hstack(inputs) @ w[f"{name}.weight_ih_l0"].T + output @ w[f"{name}.weight_hh_l0"].T
        i, f, g, o = np.split(gates + w[f"{name}.bias_ih_l0"] + w[f"{name}.bias_hh_l0"], 4, axis=-1)
        cell = expit(f) * cell + expit(i) * np.tanh(g)
        states[name] = expit(o) * np.tanh(cell), cell
        return states[name][0]

    code = np.zeros((GROUPS, CODE))
    for block, (scalars, planes) in enumerate(features):
        before, code = code, np.maximum(linear("encoder", planes.reshape(-1, GROUPS).T) + w["group_bias"], 0)
        if block % 2 == 0:
            core = lstm("core", linear("digester", code, before).ravel(), scalars)
            advice = linear("adviser", core).reshape(GROUPS, -1)
            plan = linear("planner", lstm("memory", code, advice), advice)
        yield (
            linear("read_out", np.maximum(linear("decoder", code) + plan, 0)).T.ravel(),
            linear("detector", core),
        )


def test_the_network_is_small_and_matches_its_equations():
    assert WEIGHTS_FILE.stat().st_size < 3e6
    blocks = np.random.default_rng(0).normal(0, 0.5, (7, SCALARS + PLANES * BANDS)).astype(np.float32)
    features, network = [(block[:SCALARS], block[SCALARS:]) for block in blocks], Network()
    for inputs, (logits, voice_logit) in zip(features, logits_by_the_equations(features), strict=True):
        run_network(network, *inputs)
        assert ratio_db(logits, network.logits - logits) > 30  # the core's weights have 8 bits
        assert abs(network.voice_logit - voice_logit[0]) < 0.1


@kernel
def run_shared(layer, signals, rounded, outputs):
    round_signals(signals, rounded)
    apply_shared(layer, layer.bias, rounded, outputs)


@kernel
def run_dense(layer, signals, rounded, outputs):
    round_signals(signals, rounded)
    apply_dense(layer, rounded, outputs)


@pytest.mark.parametrize("signal", [-1e6, -64, 0.5, 64, np.inf])
@pytest.mark.parametrize(("kind", "run", "groups"), [(Shared, run_shared, GROUPS), (Dense, run_dense, 1)])
def test_a_layer_clips_its_signals_and_its_sums_never_overflow(kind, run, groups, signal):
    weights = np.random.default_rng(0).uniform(0.5, 1, (96, 640)).astype(np.float32)
    outputs = zeros(96 * groups)
    run(kind(weights, zeros(96)), zeros(640 * groups) + signal, zeros(640 * groups, dtype=np.int16), outputs)
    expected = np.clip(signal, -64, 64) * weights.sum(axis=1).repeat(groups)
    assert ratio_db(expected, outputs - expected) > 50


@kernel
def band_means(bins, halvings, bands):
    to_bands(bins, halvings, bands)


def test_bands_come_back_from_their_bins():
    bands, bins, again = np.random.default_rng(0).random(BANDS, np.float32), zeros(BANDED_BINS), zeros(BANDS)
    to_bins(bands, bins)
    band_means(bins, 0, again)
    assert ratio_db(bands, again - bands) > 100


@pytest.mark.parametrize("halvings", [0, 1])
def test_a_band_is_the_mean_of_its_bins(halvings):
    bins, bands = np.random.default_rng(0).random(BANDED_BINS >> halvings, np.float32), zeros(BANDS)
    band_means(bins, halvings, bands)
    means = [bins.repeat(1 << halvings)[place == PLACE_OF_BIN].mean() for place in range(BANDS)]
    assert ratio_db(bands, means - bands) > 100


@kernel
def pass_through(synthesis, blocks, frame, spectrum, outputs):
    for index in range(len(blocks)):
        push(frame, blocks[index])
        analyse(synthesis.window, frame, spectrum)
        synthesise(synthesis, spectrum, outputs[index])


@settings(max_examples=20, deadline=None)
@given(st.integers(8000, 48000))
def test_the_long_window_gives_a_signal_back_late_by_the_overlap_alone(sample_rate):
    framing = Framing(sample_rate)
    block, late = framing.block_samples, framing.overlap_samples
    blocks = np.random.default_rng(0).standard_normal((8, block), np.float32)
    outputs = np.zeros_like(blocks)
    pass_through(
        Synthesis(Window(framing, LONG_FRAME_BLOCKS)), blocks, zeros(4 * block), zeros(2, 2 * block), outputs
    )
    assert ratio_db(blocks.ravel()[:-late], outputs.ravel()[late:] - blocks.ravel()[:-late]) > 90
