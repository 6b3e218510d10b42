"""`echocfb demo`: clean the bundled conversation."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from echocfb.cli.options import canceller_options, force_option
from echocfb.files.atomic import replacing
from echocfb.files.outputs import writing_outputs
from echocfb.files.signals import unwinding_on_termination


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
@force_option
@canceller_options
def command(folder: Path, force: bool, options: dict[str, Any]) -> None:
    """Clean a bundled conversation. Needs no file, device or network."""
    from echocfb.files.formats.writer import create_audio
    from echocfb.offline import cancel
    from echocfb.study.evaluation.conversation import Conversation

    before, after, plot = outputs = [folder / name for name in ("before.wav", "after.wav", "plot.png")]
    with unwinding_on_termination(), writing_outputs(chosen=outputs, force=force):
        call = Conversation.bundled()
        output = cancel(call.mic, call.reference, call.sample_rate, **options)
        folder.mkdir(parents=True, exist_ok=True)
        for path, samples in ((before, call.mic), (after, output)):
            with create_audio(path, call.sample_rate, 1) as write:
                write(samples[:, None])
        with TemporaryDirectory() as scratch, replacing(plot) as file:
            call.plot(output, drawn := Path(scratch, plot.name))
            file.write(drawn.read_bytes())

    click.echo(
        f"Cleaned a {len(output) / call.sample_rate:.0f} s call on loudspeakers, from a cold start.\n"
        f"  Echo removed:      {call.echo_removed_db(output):5.1f} dB while only the far end talks\n"
        f"  Local voice lost:  {call.voice_lost_db(output):5.1f} dB, double talk included\n"
        f"Listen to {before} and {after}, and see {plot}."
    )
