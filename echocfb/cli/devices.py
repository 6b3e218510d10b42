"""`echocfb devices`: list the audio devices."""

import click


@click.command("devices")
def command() -> None:
    """List the audio devices that `live` can use."""
    from echocfb.live.devices.listing import default_device, list_devices, why_pulse_is_hidden

    devices = list_devices()
    reason = why_pulse_is_hidden(devices)
    if not devices:
        raise click.ClickException("there are no audio devices" + (f": {reason}" if reason else ""))
    if reason:
        click.echo(f"Warning: the devices of PulseAudio or PipeWire are not listed: {reason}", err=True)
    default_input, default_output = default_device(devices, "input"), default_device(devices, "output")
    host_width = max(len(device.host) for device in devices)
    click.echo(f"  #   in  out    rate  {'host':{host_width}}  name")
    for device in devices:
        notes = [device.description] if device.description else []
        notes += ["default input"] * (device == default_input) + ["default output"] * (
            device == default_output
        )
        click.echo(
            f"{device.number:3} {device.input_channels:4} {device.output_channels:4} {device.sample_rate:7}  "
            f"{device.host:{host_width}}  {device.name}" + (f"  ({'; '.join(notes)})" if notes else "")
        )
