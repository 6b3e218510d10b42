"""`echocfb service`: keep the virtual microphone running from login on."""

import sys
from typing import Any

import click
from click.core import ParameterSource

from echocfb.cli import live
from echocfb.cli.options import canceller_options
from echocfb.errors import EchoCfbError
from echocfb.live.service import unit
from echocfb.live.service.status_file import read_status
from echocfb.live.settings import Settings

EXIT_NOT_RUNNING = 3  # as for `systemctl status`
REFUSED_FLAGS = ("play", "speaker", "output", "output_device", "record", "duration_s", "as_json")
_force_option = click.option(
    "--force", is_flag=True, help="Even if the unit was edited, or not written by this version of echocfb."
)


@click.group("service")
def command() -> None:
    """Keep the virtual microphone running, as a systemd user service."""
    if sys.platform != "linux":
        raise EchoCfbError("the service needs Linux; elsewhere use `echocfb live --keep-running`")


@command.command(context_settings={"ignore_unknown_options": True})
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@_force_option
def install(flags: tuple[str, ...], force: bool) -> None:
    """Start it now and at each login.

    FLAGS go to `echocfb live --virtual-mic --keep-running --on-demand`, such as --mic NAME or --denoise.
    On PipeWire, --plugin is added if it can do what they ask, unless you give --no-plugin.
    """
    from echocfb.live.pulse.virtual_mic import SOURCE_DESCRIPTION

    unit.install(_checked(flags), force)
    click.echo(f"Installed and started {unit.unit_path()}.")
    click.echo(
        f"Select '{SOURCE_DESCRIPTION}' in your call program. `echocfb service status` shows its state."
    )


def _checked(flags: tuple[str, ...]) -> tuple[str, ...]:
    """Now, since a service that fails tells only its journal. Returns the flags to run with."""
    from echocfb.canceller import EchoCanceller
    from echocfb.limits import MAX_SAMPLE_RATE
    from echocfb.live.devices.planner import NAMED_DEVICES
    from echocfb.live.devices.portaudio import load_sounddevice
    from echocfb.live.plugin.choice import require_plugin
    from echocfb.live.plugin.session import build_plugin

    @canceller_options
    def check(as_json: bool, mic_delay_ms: float | None, **given: Any) -> tuple[str, ...]:
        settings = live.checked_settings(context, as_json, mic_delay_ms, given)
        EchoCanceller(settings.sample_rate or MAX_SAMPLE_RATE, **settings.options)  # which also compiles
        is_chosen = context.get_parameter_source("plugin") is ParameterSource.COMMANDLINE
        if settings.plugin:
            require_plugin(settings)
            build_plugin(settings)
        elif not is_chosen and _plugin_works(settings):
            return "--plugin", *flags
        else:
            load_sounddevice()
        return flags

    context = live.command.make_context("echocfb live", [*unit.LIVE_FLAGS, *flags])
    for option in live.command.params:
        value = context.params[option.name or ""]
        if option.name in REFUSED_FLAGS and value:
            raise click.UsageError(f"the service only offers a microphone, so it takes no {option.opts[-1]}")
        if option.name in NAMED_DEVICES and value and value.isdecimal():
            raise click.UsageError(f"give {option.opts[-1]} a name: numbers change as devices come and go")
    return check(**context.params)


def _plugin_works(settings: Settings) -> bool:
    """On PipeWire it says why not, since the service is worse without."""
    from echocfb.live.plugin.choice import require_fitting_devices, require_plugin
    from echocfb.live.plugin.session import build_plugin
    from echocfb.live.pulse import pactl

    if not (pactl.is_running() and pactl.is_pipewire()):
        return False
    try:
        require_plugin(settings)
        require_fitting_devices(settings)
        build_plugin(settings)
    except EchoCfbError as error:
        click.echo(f"Warning: without PipeWire's plug-in there is more lag and load: {error}", err=True)
        return False
    return True


@command.command()
@click.pass_context
def status(context: click.Context) -> None:
    """Show whether it runs, and its status line. The exit code is 3 if it does not run."""
    lines = read_status()
    try:
        state = unit.state() if unit.unit_path().exists() else "not installed"
    except EchoCfbError as error:
        state = f"installed, but {error}"
    click.echo("\n".join([f"{unit.NAME}: {state}", *lines]))
    if state == "failed":
        click.echo(f"For the reason: journalctl --user -u {unit.NAME}")
    context.exit(0 if lines or state == "active" else EXIT_NOT_RUNNING)


@command.command()
@_force_option
def remove(force: bool) -> None:
    """Stop it, and remove its unit."""
    click.echo(
        f"Stopped and removed {unit.unit_path()}." if unit.remove(force) else "The service is not installed."
    )
