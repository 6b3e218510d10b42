"""`echocfb demo`: clean the bundled conversation, or serve the page that cleans a microphone."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
from click.core import ParameterSource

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
@click.option("--web", is_flag=True, help="Serve a page to this machine's browser, to hear it live.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="For --web.  [default: any free one]")
@force_option
@canceller_options
def command(folder: Path, web: bool, port: int, force: bool, options: dict[str, Any]) -> None:
    """Clean a bundled conversation. Needs no file, device or network.

    With --web, try it on your own loudspeaker and microphone instead.
    """
    source_of = click.get_current_context().get_parameter_source
    if web and (force or source_of("folder") != ParameterSource.DEFAULT):
        raise click.UsageError("--web writes no files, so --output and --force do not apply.")
    if port and not web:
        raise click.UsageError("--port applies only to --web.")
    if web:
        _serve_page(port, options)
    else:
        _clean_conversation(folder, force, options)


def _serve_page(port: int, options: dict[str, Any]) -> None:
    import threading
    import webbrowser

    from echocfb.export.linker import require_linker
    from echocfb.web_demo.server import DemoServer
    from echocfb.web_demo.site import site_files

    require_linker()
    with DemoServer(port) as server:  # Before the wait for the compiler, in case the port is taken.
        click.echo("Building the page. The first time takes a minute or two.", err=True)
        with unwinding_on_termination():
            server.files = site_files(options)
        with suppress(KeyboardInterrupt):
            click.echo(f"Open {server.url} in a browser on this machine. Ctrl+C ends the demo.")
            if _has_desktop():  # Some browsers' commands return only when they are closed.
                threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
            server.serve_forever()


def _has_desktop() -> bool:
    """With no screen, `webbrowser` would start a text browser in this terminal."""
    has_screen = sys.platform in ("darwin", "win32") or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY")))
    return has_screen and sys.stdout.isatty()


def _clean_conversation(folder: Path, force: bool, options: dict[str, Any]) -> None:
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
