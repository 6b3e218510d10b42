"""What PortAudio is asked for on Windows. Only the request can be checked on another system."""

import pytest

from echocfb import EchoCfbError
from echocfb.live.counters import Dropouts
from echocfb.live.devices.listing import Device
from echocfb.live.devices.portaudio import load_sounddevice
from echocfb.live.devices.streams import Stream, Streams
from echocfb.live.devices.wiring import plan_wiring
from echocfb.live.ending import Ending
from echocfb.live.settings import Settings

AUTO_CONVERT = 1 << 6  # paWinWasapiAutoConvert


@pytest.mark.parametrize("host", ["Windows WASAPI", "MME"])
@pytest.mark.parametrize("direction", ["input", "output"])
def test_only_wasapi_is_asked_to_convert_channels(host, direction, monkeypatch):
    try:
        sounddevice = load_sounddevice()
    except EchoCfbError as error:
        pytest.skip(str(error))
    monkeypatch.setattr(sounddevice, f"{direction.title()}Stream", dict)
    stream = Stream(
        "role", Device(0, "array", "", host, 4, 6, 48000, 0), direction, 1, print, 0.06, Dropouts()
    )
    Streams(0.01, Ending()).open(stream)
    extra = stream.portaudio["extra_settings"]
    assert extra is None if host == "MME" else extra._streaminfo.flags == AUTO_CONVERT


@pytest.mark.parametrize("host, opened_channels", [("Windows WASAPI", 4), ("MME", 2)])
def test_a_chosen_channel_of_an_array_is_not_mixed_with_the_others(host, opened_channels):
    devices = [Device(0, "array", "", host, 4, 0, 48000, 0), Device(1, "mix", "", host, 2, 0, 48000, 1)]
    mic = plan_wiring(Settings(mic="array", mic_channels=(2,), reference="mix"), devices).mic
    assert (mic.opened_channels, mic.columns) == (opened_channels, [1])
