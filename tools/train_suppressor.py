"""Train the suppressor's gain network on generated calls. docs/suppressor.md has the recipe."""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from echocfb.suppression.network import WEIGHTS_FILE, WIDTH
from tools.material import FOLDER
from tools.training.examples import BLOCKS, EXAMPLE, FEATURE_STEP, make_example
from tools.training.sources import load_sources

CALLS_A_FILE = 200
CALLS_A_BATCH = 64
UNROLLED_BLOCKS = 100
WARM_UP_STEPS = 100


@click.group()
def main() -> None:
    """Generate examples, then fit the network to them."""


@main.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--speech", type=FOLDER, required=True, help="Dry read speech, a file a speaker.")
@click.option("--rooms", type=FOLDER, required=True, help="Measured impulse responses.")
@click.option("--first", default=0, show_default=True, help="The first file's number, which seeds it.")
@click.option("--files", default=52, show_default=True, help=f"Of {CALLS_A_FILE} calls and 320 MB each.")
def generate(folder: Path, speech: Path, rooms: Path, first: int, files: int) -> None:
    """Write examples into FOLDER."""
    sources = load_sources(speech, rooms)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(first, first + files):
        seeds = range(number * CALLS_A_FILE, (number + 1) * CALLS_A_FILE)
        np.save(folder / f"{number}.npy", np.array([make_example(seed, sources) for seed in seeds], EXAMPLE))
        click.echo(f"wrote {number}.npy")


def _batches(folder: Path, seed: int) -> Iterator[tuple[np.ndarray, ...]]:
    """The next stretch of many calls, each at its own point, and which of the calls have just begun."""
    calls = [call for path in sorted(folder.glob("*.npy")) for call in np.load(path, mmap_mode="r")]
    rng, stretches = np.random.default_rng(seed), BLOCKS // UNROLLED_BLOCKS
    playing, positions = rng.integers(len(calls), size=CALLS_A_BATCH), np.arange(CALLS_A_BATCH) % stretches
    while True:
        spans = [slice(at * UNROLLED_BLOCKS, (at + 1) * UNROLLED_BLOCKS) for at in positions]
        pairs = list(zip(playing, spans, strict=True))
        fields = ("features", "loudness", "wanted")
        yield positions == 0, *(np.stack([calls[n][field][span] for n, span in pairs], 1) for field in fields)
        positions = (positions + 1) % stretches
        playing = np.where(positions == 0, rng.integers(len(calls), size=CALLS_A_BATCH), playing)


@main.command()
@click.argument("folder", type=FOLDER)
@click.option("-o", "--output", type=click.Path(path_type=Path), default=WEIGHTS_FILE)
@click.option("--start-from", type=click.Path(exists=True, path_type=Path), help="Weights to carry on from.")
@click.option("--steps", default=25000, show_default=True)
@click.option("--rate", default=2.5e-3, show_default=True, help="The largest learning rate.")
@click.option("--seed", default=0, show_default=True)
def fit(folder: Path, output: Path, start_from: Path | None, steps: int, rate: float, seed: int) -> None:
    """Fit the network to the examples in FOLDER."""
    import torch

    from tools.training.model import GainNetwork, loss

    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    network = GainNetwork()
    if start_from:
        network.load(start_from)
    arrays = network.named_arrays()
    matrices = [arrays.pop(name) for name in ("dense", "from_input", "from_state", "read_out")]
    optimisers = [
        torch.optim.Muon(matrices, rate, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(arrays.values(), rate),
    ]
    state, losses = torch.zeros(1, CALLS_A_BATCH, WIDTH), []
    for step, batch in zip(range(1, steps + 1), _batches(folder, seed), strict=False):
        begun, features, loudness, wanted = (torch.from_numpy(part).float() for part in batch)
        logits, state = network(features.mul_(FEATURE_STEP), state.detach() * (1 - begun[:, None]))
        cost = loss(logits, loudness, wanted)
        network.zero_grad()
        cost.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate * min(step / WARM_UP_STEPS, 1 - step / steps)
            optimiser.step()
        losses.append(cost.item())
        if step % 500 == 0 or step == steps:
            click.echo(f"step {step}: loss {np.mean(losses[-500:]):.5f}")
            network.save(output)


if __name__ == "__main__":
    main()
