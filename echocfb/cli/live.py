"""`echocfb live`: cancel the echo on audio devices."""

import json
import math
import os
from contextlib import closing
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from echocfb.cli.options import canceller_options
from echocfb.limits import MAX_REFERENCE_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from echocfb.live.settings import DEFAULT_PLAY_RATE, Settings

MAX_PLAY_RATE = 192_000
MAX_LATENCY_MS = 400  # playback and capture buffers together must stay inside the delays that are searched


@click.command("live")
@click.option("--play", metavar="FILE", help="Play this as the reference; - is raw 16-bit PCM on stdin.")
@click.option(
    "--play-rate",
    type=click.IntRange(MIN_SAMPLE_RATE, MAX_PLAY_RATE),
    default=DEFAULT_PLAY_RATE,
    show_default=True,
    metavar="HZ",
    help="Of the raw PCM.",
)
@click.option(
    "--play-channels",
    type=click.IntRange(1, MAX_REFERENCE_CHANNELS),
    default=1,
    show_default=True,
    metavar="N",
    help="Of the raw PCM.",
)
@click.option("--speaker", metavar="DEVICE", help="Where --play is played.")
@click.option("--reference", metavar="DEVICE", help="A loopback or monitor device to listen to.")
@click.option(
    "--reference-channel",
    "reference_channels",
    type=click.IntRange(min=1),
    multiple=True,
    metavar="N",
    help="A channel of --reference or, without it, of the microphone's device. Repeatable.",
)
@click.option("--mic", metavar="DEVICE", help="The microphone.")
@click.option(
    "--mic-channel",
    "mic_channels",
    type=click.IntRange(min=1),
    multiple=True,
    metavar="N",
    help="A channel to clean. Repeatable.",
)
@click.option("-o", "--output", metavar="FILE", help="Write the result here; - is raw 16-bit PCM on stdout.")
@click.option("--output-device", metavar="DEVICE", help="Play the result here, such as on a virtual cable.")
@click.option("--virtual-mic", is_flag=True, help="Offer the result as a microphone (PulseAudio, PipeWire).")
@click.option(
    "--keep-running",
    is_flag=True,
    help="Give silence while a device or the audio server is away, and follow the default input.",
)
@click.option(
    "--on-demand/--no-on-demand",
    help="With --keep-running: open the devices only while a program records from the virtual microphone.",
)
@click.option(
    "--plugin/--no-plugin",
    help="With --keep-running, on PipeWire: cancel in its own graph, with less lag and load.",
)
@click.option(
    "--record",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Keep mic.wav, reference.wav and output.wav here.",
)
@click.option("--force", is_flag=True, help="Let --record replace an earlier recording.")
@click.option(
    "--duration", "duration_s", type=click.FloatRange(0, min_open=True), metavar="S", help="Stop after this."
)
@click.option(
    "--rate",
    "sample_rate",
    type=click.IntRange(MIN_SAMPLE_RATE, MAX_SAMPLE_RATE),
    metavar="HZ",
    help="Of the canceller and the result.  [default: the microphone's]",
)
@click.option(
    "--block-ms",
    type=click.FloatRange(1, 100),
    metavar="MS",
    help="Audio in each callback.  [default: 10; with --virtual-mic, 5, or 11 on PipeWire]",
)
@click.option(
    "--latency-ms",
    type=click.FloatRange(1, MAX_LATENCY_MS),
    metavar="MS",
    help="Each device's buffer. Raise it if there are dropouts.  [default: 60; with --virtual-mic, small "
    "and grown after dropouts]",
)
@click.option(
    "--mic-delay-ms",
    type=float,
    metavar="MS",
    help="Hold the microphone back, for a reference that comes late.  [default: 0]",
)
@click.option("--json", "as_json", is_flag=True, help="End with a summary as JSON on stdout.")
@canceller_options
@click.pass_context
def command(context: click.Context, /, as_json: bool, mic_delay_ms: float | None, **flags: Any) -> None:
    """Cancel the echo on audio devices, in real time.

    The reference is whatever the system plays, unless --play, --reference or --reference-channel is given.
    A DEVICE is a number or part of a name from `echocfb devices`. Channels count from 1.

    With --play -, the signal SIGUSR1 drops what is queued for playback.

    \b
      echocfb live --virtual-mic --keep-running
      echocfb live --play far.wav -o out.wav --duration 15 --record DIR
    """
    settings = checked_settings(context, as_json, mic_delay_ms, flags)
    if settings.plugin:
        context.exit(_run_plugin(settings))

    from echocfb.canceller import EchoCanceller
    from echocfb.cli.live_report import RunReport, last_line, say, summary
    from echocfb.live.devices.portaudio import load_sounddevice, native_messages_silenced
    from echocfb.live.session import Session
    from echocfb.live.writers import check_paths

    check_paths(settings)
    if settings.options:  # only a canceller can check them all
        EchoCanceller(settings.sample_rate or MAX_SAMPLE_RATE, **settings.options)
    load_sounddevice()
    session = Session(settings)
    with native_messages_silenced(), closing(RunReport(session, settings)) as report:
        outcome = session.run(report.show)
    for warning in outcome.warnings:
        say(f"Warning: {warning}")
    say(last_line(outcome))
    if as_json:
        click.echo(json.dumps(summary(session, outcome), indent=2))
    if not outcome.devices_closed:
        os._exit(outcome.reason.exit_code)
    context.exit(outcome.reason.exit_code)


def _run_plugin(settings: Settings) -> int:
    """Returns the exit code."""
    from echocfb.canceller import EchoCanceller
    from echocfb.cli.live_report import PluginReport, say
    from echocfb.live.plugin.choice import require_plugin
    from echocfb.live.plugin.session import run_plugin

    require_plugin(settings)
    EchoCanceller(settings.sample_rate or MAX_SAMPLE_RATE, **settings.options)  # only it can check them all
    with closing(PluginReport()) as report:
        reason = run_plugin(settings, report.show)
    say(f"{reason.text.capitalize()}.")
    return reason.exit_code


def checked_settings(
    context: click.Context, as_json: bool, mic_delay_ms: float | None, flags: dict[str, Any]
) -> Settings:
    if mic_delay_ms is not None:
        flags["options"]["mic_delay_ms"] = mic_delay_ms
    settings = Settings(**flags)
    raw_layout = (context.get_parameter_source(name) for name in ("play_rate", "play_channels"))
    numbers = (settings.duration_s or 0, settings.block_ms or 0, settings.latency_ms or 0)
    timed = (settings.output, settings.output_device, settings.record, settings.play, settings.duration_s)
    only_offers_mic = settings.virtual_mic and settings.keep_running and not any(timed)
    mistakes = {
        "say where the result goes: --virtual-mic, -o FILE, --output-device DEVICE or --record DIR": not (
            settings.output or settings.output_device or settings.virtual_mic or settings.record
        ),
        "--play is the reference, so it excludes --reference and --reference-channel": settings.play
        and (settings.reference or settings.reference_channels),
        "--speaker is where --play is played; to listen to a loudspeaker, give its monitor as --reference": (
            settings.speaker and not settings.play
        ),
        "--play-rate and --play-channels describe raw PCM, so they need --play -": settings.play != "-"
        and ParameterSource.COMMANDLINE in raw_layout,
        "--on-demand needs --virtual-mic and --keep-running, with no other output, --play or --duration": (
            settings.on_demand and not only_offers_mic
        ),
        "--plugin needs --virtual-mic and --keep-running, and no other output, --play or --duration": (
            settings.plugin and (as_json or not only_offers_mic)
        ),
        "--json and -o - cannot share standard output": as_json and settings.output == "-",
        "--duration, --block-ms and --latency-ms must be finite": not all(map(math.isfinite, numbers)),
    }
    for message, is_made in mistakes.items():
        if is_made:
            raise click.UsageError(message)
    return settings
