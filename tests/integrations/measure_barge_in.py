"""Count false interruptions and time the barge-in, with our detector and with Silero, in the same calls.

python tests/integrations/measure_barge_in.py --calls 12
"""

from functools import partial

import click
import conftest  # noqa: F401
import numpy as np
from livekit_line import livekit_interruptions
from twilio_call import DEFAULT_RATES, twilio_interruptions

PATHS = {
    "twilio": twilio_interruptions,
    "twilio-default-rates": partial(twilio_interruptions, rates=DEFAULT_RATES),
    "livekit": livekit_interruptions,
}
DETECTORS = ("echocfb", "silero", "silero alone")


@click.command()
@click.option("--calls", type=click.IntRange(min=1), default=12, show_default=True)
@click.option("--voice-db", default=0.0, help="Added to the caller's level, which is -26 dBFS.")
@click.option("--detector", "detectors", type=click.Choice(DETECTORS), multiple=True, default=DETECTORS)
@click.argument("paths", nargs=-1, type=click.Choice(list(PATHS)))
def main(calls, voice_db, detectors, paths):
    for path in paths or PATHS:
        for detector in detectors:
            results = [PATHS[path](seed, detector, voice_db) for seed in range(1, calls + 1)]
            times_ms = 1000 * np.array([result.barge_in_s for result in results])
            print(
                f"{path}, {detector}: {sum(result.false_count > 0 for result in results)} of {calls} calls "
                f"falsely interrupted; barge-in after {np.median(times_ms):.0f} ms (median), "
                f"{np.isinf(times_ms).sum()} missed; {times_ms.round().tolist()}",
                flush=True,
            )


if __name__ == "__main__":
    main()
