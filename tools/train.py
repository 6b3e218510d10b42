"""Train the suppressor's network or the restorer's on generated calls. docs/training.md has the recipe."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from tools.common.material import FOLDER
from tools.training.examples import restorer_examples, suppressor_examples
from tools.training.sources import load_sources

CALLS_A_FILE = 100
EXAMPLES = {"suppressor": suppressor_examples, "restorer": restorer_examples}
network_argument = click.argument("network", type=click.Choice(list(EXAMPLES)))
output_option = click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), required=True)


@click.group()
def main() -> None:
    """Generate examples, then fit the network to them. Both carry on where they were stopped."""


@main.command()
@network_argument
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--speech", type=FOLDER, required=True, multiple=True, help="Dry speech, a file a speaker.")
@click.option("--noise", type=FOLDER, required=True, help="Everyday sounds with no speech in them.")
@click.option("--rooms", type=FOLDER, required=True, help="Measured impulse responses.")
@click.option("--first", default=0, show_default=True, help="The first file's number, which seeds it.")
@click.option(
    "--files", default=61, show_default=True, help=f"Of {CALLS_A_FILE} calls and up to 550 MB each."
)
def generate(
    network: str, folder: Path, speech: Sequence[Path], noise: Path, rooms: Path, first: int, files: int
) -> None:
    """Write examples for NETWORK into FOLDER."""
    sources = load_sources(speech, noise, rooms)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(first, first + files):
        path = folder / f"{number}.calls"
        if not path.exists():
            seeds = range(number * CALLS_A_FILE, (number + 1) * CALLS_A_FILE)
            with path.with_suffix(".part").open("wb") as file:
                file.writelines(example.data for example in EXAMPLES[network](seeds, sources))
            path.with_suffix(".part").replace(path)
            click.echo(f"wrote {path}")


@main.command()
@network_argument
@click.argument("folder", type=FOLDER)
@output_option
@click.option("--start-from", type=click.Path(exists=True, path_type=Path), help="Weights to carry on from.")
@click.option("--steps", default=13600, show_default=True)
@click.option("--rate", default=3e-3, show_default=True, help="The largest learning rate.")
@click.option(
    "--recognised", default=0.375, show_default=True, help="The last share of the steps, with Whisper."
)
def fit(
    network: str,
    folder: Path,
    output: Path,
    start_from: Path | None,
    steps: int,
    rate: float,
    recognised: float,
) -> None:
    """Fit NETWORK to the examples in FOLDER. A checkpoint is kept beside the output."""
    from tools.training.fitting import fit_network

    fit_network(network, folder, output, start_from, steps, rate, recognised, click.echo)


@main.command()
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@output_option
def average(paths: Sequence[Path], output: Path) -> None:
    """Write the mean of the weights in PATHS. Each later fit must start from an earlier one."""
    fits = [dict(np.load(path)) for path in paths]
    means: dict[str, Any] = {
        name: np.mean([weights[name] for weights in fits], 0, np.float32).astype(np.float16)
        for name in fits[0]
    }
    np.savez(output, **means)


if __name__ == "__main__":
    main()
