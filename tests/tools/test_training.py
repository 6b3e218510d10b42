"""What training fits is what the kernel runs. `.ci/run training` installs PyTorch and runs this file."""

import numpy as np
import pytest
import soundfile
from scipy.special import expit

torch = pytest.importorskip("torch", reason="torch is not installed")

from echocfb import EchoCanceller  # noqa: E402
from echocfb.compiled import kernel  # noqa: E402
from echocfb.files.restorer import network as restorer  # noqa: E402
from echocfb.files.restorer import restoring, spectra  # noqa: E402
from echocfb.study.evaluation.levels import ratio_db  # noqa: E402
from echocfb.study.evaluation.samples import SAMPLES  # noqa: E402
from echocfb.suppression.bands import BANDS  # noqa: E402
from echocfb.suppression.network import PARTS, WEIGHTS_FILE, Network, Weights, infer  # noqa: E402
from tools.training.batches import UNROLLED_BLOCKS, features_of  # noqa: E402
from tools.training.examples import FEATURE_STEP, SUPPRESSOR_BLOCK, listen  # noqa: E402
from tools.training.listening import render, spectrogram  # noqa: E402
from tools.training.model import Carried, GainNetwork, gains_from  # noqa: E402
from tools.training.stored_weights import load, save  # noqa: E402

CALLS, STRETCHES = 2, 3


@kernel
def run_network(network, scalars, planes):
    infer(network, scalars, planes)


@pytest.fixture(scope="module")
def calls():
    """The features of the sample conversation, stored as for training and cut into calls."""
    (mic, rate), (reference, _) = (
        soundfile.read(SAMPLES / f"conversation/{name}.flac", dtype="float32")
        for name in ("mic", "reference")
    )
    blocks = np.zeros(CALLS * STRETCHES * UNROLLED_BLOCKS, SUPPRESSOR_BLOCK)
    for name, features in zip(
        ("scalars", "planes"), listen(EchoCanceller(rate), mic, reference), strict=False
    ):
        blocks[name] = np.rint(features[: len(blocks)] / FEATURE_STEP)
    return blocks.reshape(CALLS, -1)


def by_the_kernel(weights_file, calls):
    """Each part's share (call, block, part, band) of the linear output, and the voice's (call, block)."""
    with np.load(weights_file) as stored:
        weights = Weights({name: stored[name].astype(np.float32) for name in stored.files})
    logits, voice_logits = np.empty((*calls.shape, len(PARTS) * BANDS)), np.empty(calls.shape)
    for row, call in enumerate(calls):
        network = Network()
        network.weights = weights
        for index, block in enumerate(call):
            scalars, planes = (
                np.float32(block[name].ravel() * FEATURE_STEP) for name in ("scalars", "planes")
            )
            run_network(network, scalars, planes)
            logits[row, index], voice_logits[row, index] = network.logits, network.voice_logit
    return expit(logits).reshape(*calls.shape, len(PARTS), BANDS), expit(voice_logits)


@torch.no_grad()
@torch.compiler.set_stance("force_eager")  # compiling `gains_from` would take most of the test
def by_training(network, calls, dtype):
    """The same, a stretch at a time as in the fit."""
    carried, shares, voice = Carried.blank(len(calls)), [], []
    for stretch in np.split(calls, STRETCHES, axis=1):
        scalars, planes = (part.to(dtype) for part in features_of(stretch.copy()))
        with torch.autocast("cpu", torch.bfloat16, enabled=dtype is torch.bfloat16):
            logits, voice_logits, carried = network(scalars, planes, carried.kept_for(torch.ones(len(calls))))
        # The gain that keeps one part alone is that part's share.
        alone = [gains_from(logits, kept.expand(len(calls), -1)) for kept in torch.eye(len(PARTS))]
        shares.append(torch.stack(alone, 2))
        voice.append(voice_logits.sigmoid().repeat_interleave(2, 1))
    return torch.cat(shares, 1).numpy(), torch.cat(voice, 1).numpy()


# In bfloat16 the fit runs an LSTM of its own.
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_the_kernel_gives_what_the_network_gave_in_training(calls, dtype, tmp_path):
    network = GainNetwork()
    load(network, WEIGHTS_FILE)
    save(network, tmp_path / "saved.npz")
    trained, run = by_training(network, calls, dtype), by_the_kernel(tmp_path / "saved.npz", calls)
    for expected, got in zip(trained, run, strict=True):
        assert np.ptp(expected) > 0.9  # the calls have both echo and voice
        assert ratio_db(expected, got - expected) > 40  # the core's weights have 8 bits
        assert np.abs(got - expected).max() < 0.1


def test_the_restorer_gives_in_numpy_what_it_gave_in_training():
    sounds = np.random.default_rng(0).normal(size=(3, 1, 100, 256)).astype(np.float32).cumsum(0)[::-1]

    def restore(xp, convert):
        with np.load(restoring.WEIGHTS_FILE) as stored:
            weights = {name: convert(stored[name].astype(np.float32)) for name in stored.files}
        heard = spectra.Spectra(*(spectra.analysed(xp, convert(sound.copy())) for sound in sounds))
        wishes = convert(np.float32([[0.3, -0.6]]))
        answers, _ = restorer.infer(xp, weights, spectra.features_of(xp, heard), wishes)
        change = spectra.filtered(xp, heard, answers) - heard.suppressed
        return np.asarray(spectra.synthesised(xp, change, 256))

    trained, run = restore(torch, torch.from_numpy), restore(np, np.asarray)
    assert ratio_db(trained, sounds[0]) > -40
    assert ratio_db(trained, run - trained) > 60


@pytest.mark.parametrize("step", ["render", "spectrogram"])
def test_the_gradients_of_the_linear_steps_are_their_adjoints(step):
    torch.manual_seed(0)
    samples = torch.randn(2, 64 * 128)
    given = (torch.rand(2, 64, BANDS) if step == "render" else samples).requires_grad_()
    result = spectrogram(render(given, samples) if step == "render" else given)  # which leaves out the ends
    projection = (result * (result.detach() + result.std().item() * torch.randn_like(result))).sum()
    projection.backward()
    assert (given.grad * given).sum().item() == pytest.approx(projection.item(), rel=1e-3)
