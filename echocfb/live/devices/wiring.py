"""Turns the settings into devices and channels, and refuses those that cannot work."""

from dataclasses import dataclass

from echocfb.errors import EchoCfbError
from echocfb.limits import MAX_REFERENCE_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from echocfb.live.devices.listing import Device, find_device, require_pulse
from echocfb.live.pulse import pactl, virtual_mic
from echocfb.live.settings import Settings


@dataclass(frozen=True)
class Capture:
    device: Device
    opened_channels: int
    columns: list[int]  # those that are wanted, from 0

    def with_channels(self, count: int) -> "Capture":
        """For a device that takes the place of another. A Pulse server mixes down what is too many."""
        if count == len(self.columns):
            return self
        opened = min(self.opened_channels, count)
        return Capture(self.device, opened, [column % opened for column in range(count)])


@dataclass(frozen=True)
class Wiring:
    """The reference is played on `speaker`, captured from `loopback`, or in the mic's `reference_columns`."""

    sample_rate: int
    mic: Capture
    speaker: Device | None
    loopback: Capture | None
    reference_columns: list[int]
    output_device: Device | None
    follows_system_playback: bool
    is_on_pipewire: bool


def plan_wiring(settings: Settings, devices: list[Device], default_sink: str | None = None) -> Wiring:
    """`default_sink` stands in for the Pulse server's own."""
    mic = _find_mic(devices, settings.mic)
    speaker = find_device(devices, settings.speaker or default_sink, "output") if settings.play else None
    from_mic = settings.reference_channels if settings.reference is None else ()
    follows_system_playback = not (settings.play or settings.reference or from_mic)
    loopback = None
    if settings.reference or follows_system_playback:
        loopback = _find_loopback(devices, settings, default_sink)
        if loopback.device == mic:
            raise EchoCfbError(
                f"the microphone and the reference are both '{mic.name}'; choose another with --mic, "
                "or give --reference-channel alone if that device carries both"
            )
    mic_channels = settings.mic_channels
    if from_mic and not mic_channels:
        mic_channels = (min(set(range(1, len(from_mic) + 2)) - set(from_mic)),)
    if shared := set(mic_channels) & set(from_mic):
        raise EchoCfbError(f"channel {min(shared)} cannot be both the microphone and the reference")
    output_device = None
    if settings.output_device is not None:
        output_device = find_device(devices, settings.output_device, "output")
    return Wiring(
        sample_rate=settings.sample_rate or min(max(mic.sample_rate, MIN_SAMPLE_RATE), MAX_SAMPLE_RATE),
        mic=_capture(mic, mic_channels, 1, also=from_mic),
        speaker=speaker,
        loopback=loopback,
        reference_columns=[channel - 1 for channel in from_mic],
        output_device=output_device,
        follows_system_playback=follows_system_playback,
        is_on_pipewire=mic.on_pulse and pactl.is_pipewire(),
    )


def _find_mic(devices: list[Device], wanted: str | None) -> Device:
    mic = find_device(devices, wanted, "input")
    if wanted is None and mic.name in virtual_mic.OWN_DEVICE_NAMES:
        raise EchoCfbError(
            "the default microphone is echocfb's own virtual one; choose a real one with --mic"
        )
    return mic


def _find_loopback(devices: list[Device], settings: Settings, default_sink: str | None) -> Capture:
    name = settings.reference
    if name is None:
        require_pulse(devices, "listening to the system's playback", "give --play or --reference")
        name = f"{find_device(devices, default_sink, 'output').name}.monitor"
    device = find_device(devices, name, "input")
    # PortAudio reports the most channels that a device accepts, not those in use.
    usual = min(device.input_channels, MAX_REFERENCE_CHANNELS if device.on_pulse else 2)
    return _capture(device, settings.reference_channels, usual)


def _capture(device: Device, channels: tuple[int, ...], usual: int, also: tuple[int, ...] = ()) -> Capture:
    if not channels:
        return Capture(device, usual, list(range(usual)))
    highest = max(channels + also)
    if highest > device.input_channels:
        raise EchoCfbError(f"'{device.name}' has no channel {highest}: it has {device.input_channels}")
    opened = device.input_channels if device.mixes_channels else highest
    return Capture(device, opened, [channel - 1 for channel in channels])
