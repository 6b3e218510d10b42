"""A microphone for other programs: a null sink that we play into, and a source made of its monitor."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from echocfb.audio.live import pulse
from echocfb.errors import EchoCfbError

SINK_NAME = "echocfb_feed"
SOURCE_NAME = "echocfb_mic"
SOURCE_DESCRIPTION = "Echo-free microphone (echocfb)"
SINK_DESCRIPTION = "echocfb internal (do not select)"
STREAM_ROLE = "virtual-mic"
OWN_DEVICE_NAMES = (SINK_NAME, f"{SINK_NAME}.monitor", SOURCE_NAME)


def remove_leftovers() -> None:
    """Remove the devices of a run that was killed. Those of a run that still feeds them are refused."""
    for stream in pulse.listing("sink-inputs"):
        process_id, _, role = stream.get(pulse.STREAM_TAG, "").partition("-")
        if role == STREAM_ROLE:
            raise EchoCfbError(f"process {process_id} already offers the virtual microphone; stop it first")
    modules = pulse.short_listing("modules")
    for marker in (f"source_name={SOURCE_NAME}", f"sink_name={SINK_NAME}"):
        for words in modules:
            if marker in words:
                pulse.pactl("unload-module", words[0])


@contextmanager
def virtual_mic(sample_rate: int, channels: int) -> Iterator[None]:
    layout = (f"channels={channels}", f"rate={sample_rate}", "format=float32le")
    sink = ("module-null-sink", f"sink_name={SINK_NAME}", _described("sink", SINK_DESCRIPTION), *layout)
    # Call programs hide monitors, so the sink's monitor is offered again as an ordinary source.
    source = (
        "module-remap-source",
        f"source_name={SOURCE_NAME}",
        f"master={SINK_NAME}.monitor",
        f"channels={channels}",
        _described("source", SOURCE_DESCRIPTION),
    )
    modules = []
    try:
        try:
            modules.append(pulse.pactl("load-module", *sink, "norewinds=1"))  # or it stalls for 2 s at first
        except pulse.PulseError:
            modules.append(pulse.pactl("load-module", *sink))  # an older server lacks that argument
        modules.append(pulse.pactl("load-module", *source))
        yield
    finally:
        for module in reversed(modules):
            with suppress(pulse.PulseError):  # a server that died took the devices with it
                pulse.pactl("unload-module", module.strip())


def _described(kind: str, description: str) -> str:
    # The lowest priority keeps the server from making either device the default.
    return f"""{kind}_properties="device.description='{description}' priority.session=0\""""
