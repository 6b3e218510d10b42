"""Make the tests' calls with many voices and rooms, once each, and print their scores.

python tests/integrations/measure.py --calls 8
"""

from importlib import import_module

import click
import conftest  # noqa: F401
import numpy as np

from echocfb import EchoCanceller

PATHS = {
    "local": ("pipecat_call", "local_take"),
    "websocket": ("pipecat_call", "websocket_take"),
    "livekit": ("livekit_call", "room_take"),
    "livekit-agc": ("livekit_call", "room_take_with_gain_control"),
}


@click.command()
@click.option("--calls", type=click.IntRange(min=1), default=8, show_default=True)
@click.argument("paths", nargs=-1, type=click.Choice(list(PATHS)))
def main(calls, paths):
    EchoCanceller(16000)  # loads the kernels
    for path in paths or PATHS:
        module, function = PATHS[path]
        erles_db, losses_db = [], []
        for seed in range(1, calls + 1):
            take = getattr(import_module(module), function)(seed)
            erle_db, loss_db = take.scores()
            erles_db += erle_db.values()
            losses_db.append(loss_db)
            stretches = ", ".join(f"{name} {value:.0f}" for name, value in erle_db.items())
            print(f"{path} {seed}: {stretches} dB; longest stall {1000 * take.worst_stall_s:.0f} ms")
        lowest_db, median_db = np.percentile(erles_db, (0, 50))
        print(f"{path}: ERLE lowest {lowest_db:.0f}, median {median_db:.0f} dB; ", end="")
        print(f"voice lost at most {max(losses_db):.1f} dB")


if __name__ == "__main__":
    main()
