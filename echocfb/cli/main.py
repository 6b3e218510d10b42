"""The command group: finds each command, and turns a failure into one line and an exit code."""

import io
import signal
import sys
from importlib import import_module
from typing import Any

import click

from echocfb.errors import EchoCfbError

COMMAND_NAMES = (
    "demo",
    "cancel",
    "debleed",
    "batch",
    "live",
    "service",
    "devices",
    "stream",
    "export",
    "eval",
    "compile",
)
WINDOWS_PIPES = "\\\\.\\pipe\\"
EXIT_INTERRUPTED = 128 + signal.SIGINT  # the shell's convention


class CommandGroup(click.Group):
    """Imports only the command that runs: `command` in the module `echocfb.cli.NAME`."""

    def main(self, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        # On Windows, click looks every argument up as a file, which would use up a pipe's one connection.
        names_pipe = any(WINDOWS_PIPES in argument.replace("/", "\\").lower() for argument in sys.argv[1:])
        keywords.setdefault("windows_expand_args", not names_pipe)
        return super().main(*arguments, **keywords)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMAND_NAMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMAND_NAMES:
            return None
        return import_module(f"echocfb.cli.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except EchoCfbError as error:
            raise click.ClickException(str(error)) from error
        except BrokenPipeError:
            raise  # click silences the flush at exit, which would fail again
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}") from error
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(EXIT_INTERRUPTED)


def _print_version(context: click.Context, _option: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    from importlib.metadata import PackageNotFoundError, version

    try:
        click.echo(f"echocfb {version('echocfb')}")
    except PackageNotFoundError:
        click.echo("echocfb (run from source, not installed)")
    context.exit()


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Remove loudspeaker echo from a microphone, in files or live."""
    # Redirected output on Windows has a legacy encoding, which lacks the letters of many file names.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
