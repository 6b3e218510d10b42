"""Make the tests' calls with many voices and rooms, once each, and print their scores.

python tests/integrations/measure.py --calls 8
"""

from importlib import import_module

import click
import conftest  # noqa: F401
import numpy as np

from echocfb import EchoCanceller
from tools.timing.stalls import watching_for_stalls

PATHS = {
    "local": ("pipecat_call", "local_take"),
    "websocket": ("pipecat_call", "websocket_take"),
    "twilio": ("twilio_call", "twilio_take", (8000, 8000), False),
    "twilio-mixer": ("twilio_call", "twilio_take", (8000, 8000), True),
    "twilio-default-rates": ("twilio_call", "twilio_take", (16000, 24000), False),
    "twilio-default-rates-mixer": ("twilio_call", "twilio_take", (16000, 24000), True),
    "livekit": ("livekit_call", "room_take"),
    "livekit-agc": ("livekit_call", "room_take_with_gain_control"),
}


@click.command()
@click.option("--calls", type=click.IntRange(min=1), default=8, show_default=True)
@click.argument("paths", nargs=-1, type=click.Choice(list(PATHS)))
def main(calls, paths):
    EchoCanceller(16000)  # loads the kernels
    for path in paths or PATHS:
        module, function, *arguments = PATHS[path]
        erles_db, losses_db = [], []
        for seed in range(1, calls + 1):
            with watching_for_stalls() as stalls:
                take = getattr(import_module(module), function)(seed, *arguments)
            erle_db, loss_db = take.scores()
            erles_db += erle_db.values()
            losses_db.append(loss_db)
            stretches = ", ".join(f"{name} {value:.0f}" for name, value in erle_db.items())
            print(f"{path} {seed}: {stretches} dB; longest stall {1000 * stalls.longest_s:.0f} ms")
        lowest_db, median_db = np.percentile(erles_db, (0, 50))
        print(f"{path}: ERLE lowest {lowest_db:.0f}, median {median_db:.0f} dB; ", end="")
        print(f"voice lost at most {max(losses_db):.1f} dB")


if __name__ == "__main__":
    main()
