"""Time echocfb beside its peers: `python -m tools.benchmark [SECTION...]`. Use a quiet Linux machine."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import click

from echocfb import EchoCfbError
from tools.common.material import FOLDER
from tools.timing import c_library, resources, speed, start, webassembly
from tools.timing.clock import Effort

SECTIONS = {
    "speed": speed.against_peers,
    "microphones": speed.microphones,
    "memory": resources.memory,
    "streams": resources.streams_per_core,
    "c-library": c_library.c_library,
    "webassembly": webassembly.webassembly,
    "warm-start": start.warm_start,
    "start-up": start.commands,
}


def describe_machine() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    return f"{processor}; Python {platform.python_version()}, numba {version('numba')}"


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--seconds", default=30, type=click.IntRange(min=1), show_default=True, help="Audio in a run.")
@click.option("--rounds", default=5, type=click.IntRange(min=1), show_default=True, help="Runs of a system.")
@click.option("--against", type=FOLDER, help="Another checkout of echocfb, for warm-start.")
def main(sections: Sequence[str], seconds: int, rounds: int, against: Path | None) -> None:
    if platform.system() != "Linux":
        raise click.ClickException("pinning to a core and reading memory use need Linux")
    print(f"{describe_machine()}; {rounds} rounds of {seconds} s")
    try:
        for name in sections or SECTIONS:
            SECTIONS[name](Effort(seconds, rounds, against))
    except EchoCfbError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
