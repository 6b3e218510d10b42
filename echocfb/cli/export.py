"""`echocfb export`: write the canceller as a C library."""

from pathlib import Path
from typing import Any

import click

from echocfb.cli.options import canceller_options, force_option
from echocfb.export.platforms import TRIPLES, own_target
from echocfb.files.signals import unwinding_on_termination


@click.command("export")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--rate", "rates", type=int, multiple=True, required=True, help="In Hz. It may be repeated.")
@click.option(
    "--target", type=click.Choice(list(TRIPLES)), help="Where it is to run.  [default: this system]"
)
@click.option(
    "--cpu",
    "cpus",
    metavar="LEVEL",
    multiple=True,
    help="For a smaller program, only this of x86-64, x86-64-v3 and x86-64-v4. It may be repeated.",
)
@click.option("--mic-channels", type=int, default=1, show_default=True, help="Each is cancelled on its own.")
@click.option(
    "--reference-channels", type=int, default=1, show_default=True, help="One for each loudspeaker."
)
@force_option
@canceller_options
def command(
    folder: Path,
    rates: tuple[int, ...],
    target: str | None,
    cpus: tuple[str, ...],
    force: bool,
    options: dict[str, Any],
    **channels: int,
) -> None:
    """Write a C library to FOLDER, which needs no Python at run time.

    The flags fix its settings. Include echocfb.h, and build with:

    \b
      cc -I FOLDER app.c FOLDER/*.[coa] -lm
    """
    from echocfb.export.folder import write_folder
    from echocfb.export.library import library_files

    target = target or own_target()
    folder.mkdir(parents=True, exist_ok=True)  # Before the wait for the compiler, in case it cannot be made.
    with unwinding_on_termination():
        files = library_files(rates, target, cpus, channels | options)
        write_folder(folder, files, force=force)
    click.echo(f"Wrote to {click.format_filename(folder)}, for {target}: {', '.join(sorted(files))}")
