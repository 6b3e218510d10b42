"""The devices and the layout with which a run begins."""

import sys

from echocfb.errors import EchoCfbError
from echocfb.limits import MAX_SAMPLE_RATE
from echocfb.live.devices.listing import DeviceMissingError, list_devices, require_pulse
from echocfb.live.devices.planner import NAMED_DEVICES, Planner
from echocfb.live.devices.wiring import Wiring, plan_wiring
from echocfb.live.pulse import virtual_mic
from echocfb.live.pulse.pactl import PulseError
from echocfb.live.settings import Settings

USUAL_REFERENCE_CHANNELS = 2


def first_wiring(settings: Settings, planner: Planner | None) -> Wiring | None:
    """With a `planner`, None stands for a device or a server that is yet to come."""
    try:
        if settings.virtual_mic:
            alternative = "send the result to a virtual cable with --output-device"
            require_pulse(list_devices(), "--virtual-mic", alternative)
            virtual_mic.remove_leftovers()
        return planner.plan() if planner else plan_wiring(settings, list_devices())
    except (DeviceMissingError, PulseError) as error:
        if planner is None or (settings.virtual_mic and sys.platform != "linux"):
            raise
        if settings.play:
            raise EchoCfbError(f"{error}. With --play the devices must be there at the start") from error
        if any((getattr(settings, field) or "").isdecimal() for field in NAMED_DEVICES):
            raise EchoCfbError(f"{error}. To wait for a device, give its name: numbers change") from error
        return None


def layout_of(settings: Settings, wiring: Wiring | None) -> tuple[int, int, int]:
    """The sample rate, and the channels of the microphone and of a reference that is not played."""
    if wiring is None:
        reference_channels = len(settings.reference_channels) or USUAL_REFERENCE_CHANNELS
        return settings.sample_rate or MAX_SAMPLE_RATE, len(settings.mic_channels) or 1, reference_channels
    reference_columns = wiring.loopback.columns if wiring.loopback else wiring.reference_columns
    return wiring.sample_rate, len(wiring.mic.columns), len(reference_columns)
