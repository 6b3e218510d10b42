"""`echocfb export`: write the canceller as a C library, an npm package or a plug-in."""

from pathlib import Path
from typing import Any

import click

from echocfb.cli.options import canceller_options, force_option
from echocfb.export.hosts import HOSTS
from echocfb.export.platforms import TRIPLES, own_target
from echocfb.files.signals import unwinding_on_termination


@click.command("export")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--host", type=click.Choice(list(HOSTS)), default="c", show_default=True, help="What is to load it."
)
@click.option(
    "--rate",
    "rates",
    type=int,
    multiple=True,
    help="In Hz. It may be repeated.  [required for c; the other hosts have defaults]",
)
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
    host: str,
    rates: tuple[int, ...],
    target: str | None,
    cpus: tuple[str, ...],
    force: bool,
    options: dict[str, Any],
    **channels: int,
) -> None:
    """Write the canceller to FOLDER, in a form that needs no Python at run time.

    \b
      c         a library: cc -I FOLDER app.c FOLDER/*.[coa] -lm
      web       an npm package for Node and browsers
      pipewire  a plug-in for PipeWire's echo-cancel module
      ladspa    a plug-in for FFmpeg and other audio programs

    The flags fix its settings.
    """
    from echocfb.export.folder import making_folder, write_folder
    from echocfb.export.linker import require_linker

    chosen = HOSTS[host]
    for flag, parameter, value in (("--target", "target", target), ("--cpu", "cpus", cpus)):
        if value and parameter not in chosen.parameters:
            raise click.UsageError(f"{flag} does not apply to --host {host}.")
    if host == "c" and not rates:
        raise click.UsageError("Missing option '--rate'.")
    if "target" in chosen.parameters:
        target = target or own_target()
    if chosen.needs_linker:
        require_linker()
    arguments = {"rates": rates, "target": target, "cpus": cpus}
    with unwinding_on_termination(), making_folder(folder):
        files = chosen.files(arguments | {"options": channels | options})
        write_folder(folder, files, force=force)
    click.echo(f"Wrote to {click.format_filename(folder)}, for {target or host}: {', '.join(sorted(files))}")
