"""Measure the service's command: its share of a core in each state, and how soon a voice comes through.

python -m tools.standby --server pipewire --plugin
"""

import subprocess
import sys
import time
from collections.abc import Callable

import click
import numpy as np
import soundfile

from echocfb.live.pulse.virtual_mic import SOURCE_NAME
from echocfb.live.service.unit import LIVE_FLAGS
from tools.lag import recorder_command
from tools.servers.pulse_room import SAMPLE_RATE, SERVERS, PulseRoom, pulse_room
from tools.timing.processes import cpu_s

PATIENCE_S = 120.0
SETTLING_S = 1.0


def seconds_until(is_true: Callable[[], bool]) -> float:
    start_s = time.monotonic()
    while not is_true():
        if time.monotonic() > start_s + PATIENCE_S:
            raise click.ClickException("the run is stuck")
        time.sleep(0.01)
    return time.monotonic() - start_s


class Listener:
    """A call program."""

    def __init__(self, room: PulseRoom) -> None:
        self._path = room.folder / "heard.raw"
        with open(self._path, "wb") as raw:
            self.process = room.start(recorder_command(SOURCE_NAME), stdout=raw, stderr=subprocess.DEVNULL)

    def seconds_until_sound(self) -> float:
        start = self._path.stat().st_size // 4 * 4
        return seconds_until(
            lambda: bool(np.any(np.abs(np.fromfile(self._path, "<f4", offset=start)) > 1e-4))
        )


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--server", type=click.Choice(SERVERS), default=SERVERS[0], show_default=True)
@click.option("--seconds", default=15.0, show_default=True, help="Of each state.")
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def main(server: str, seconds: float, flags: tuple[str, ...]) -> None:
    """Other FLAGS go to `echocfb live`."""
    with pulse_room(server=server) as room:
        run = room.start(
            [sys.executable, "-m", "echocfb", "live", *LIVE_FLAGS, *flags], stderr=subprocess.DEVNULL
        )
        status = room.folder / "echocfb.status"

        def measure(state: str, words: str) -> None:
            seconds_until(lambda: status.exists() and words in status.read_text())
            time.sleep(SETTLING_S)
            before_s = cpu_s(run.pid)
            time.sleep(seconds)
            click.echo(f"{state}: {(cpu_s(run.pid) - before_s) / seconds:.1%} of a core")

        measure("nobody listens", "idle")
        sound = 0.05 * np.random.default_rng(0).standard_normal(round((3 * seconds + 30) * SAMPLE_RATE))
        soundfile.write(room.folder / "sound.wav", sound, SAMPLE_RATE)
        room.play(room.folder / "sound.wav", "air")
        time.sleep(SETTLING_S)
        listener = Listener(room)
        click.echo(f"a new listener hears the room after {listener.seconds_until_sound():.2f} s")
        measure("a program listens", "ERLE")
        room.pactl("unload-module", room.mic_module)
        measure("the microphone is away", "waiting")
        room.add_microphone("microphone", SAMPLE_RATE)
        resumed_s = seconds_until(lambda: "ERLE" in status.read_text())
        click.echo(f"after a replug the status line is back after {resumed_s:.2f} s")
        room.kill_server()
        measure("the server is away", "audio server")


if __name__ == "__main__":
    main()
