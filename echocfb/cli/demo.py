"""`echocfb demo`: clean the bundled conversation."""

from pathlib import Path
from typing import Any

import click

from echocfb.cli.options import canceller_options


@click.command("demo")
@click.option(
    "-o",
    "--output",
    "folder",
    default="echocfb-demo",
    show_default=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for before.wav, after.wav and plot.png.",
)
@canceller_options
def command(folder: Path, options: dict[str, Any]) -> None:
    """Clean a bundled conversation. Needs no file, device or network."""
    from echocfb.files.formats.writer import create_audio
    from echocfb.offline import cancel
    from echocfb.study.evaluation.conversation import Conversation

    call = Conversation.bundled()
    output = cancel(call.mic, call.reference, call.sample_rate, **options)
    folder.mkdir(parents=True, exist_ok=True)
    for name, samples in {"before.wav": call.mic, "after.wav": output}.items():
        with create_audio(folder / name, call.sample_rate, 1) as write:
            write(samples[:, None])
    call.plot(output, folder / "plot.png")

    click.echo(
        f"Cleaned a {len(output) / call.sample_rate:.0f} s call on loudspeakers, from a cold start.\n"
        f"  Echo removed:      {call.echo_removed_db(output):5.1f} dB while only the far end talks\n"
        f"  Local voice lost:  {call.voice_lost_db(output):5.1f} dB, double talk included\n"
        f"Listen to {folder / 'before.wav'} and {folder / 'after.wav'}, and see {folder / 'plot.png'}."
    )
