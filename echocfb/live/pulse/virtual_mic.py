"""A microphone for other programs.

On PulseAudio it is a pipe source, if that can carry the channels. Otherwise we play into a null sink, whose
monitor is offered as a source. PipeWire's pipe source keeps a buffer that we could neither see nor size.
The plug-in needs neither, since it is linked to a source within PipeWire's graph.
"""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.export.pipewire.configuration import SOURCE_DESCRIPTION, SOURCE_NAME
from echocfb.live.pulse import pactl, pipe_source
from echocfb.live.pulse.pipe_source import PipeFeed

SINK_NAME = "echocfb_feed"
SINK_DESCRIPTION = "echocfb internal (do not select)"
STREAM_ROLE = "virtual-mic"
OWN_DEVICE_NAMES = (SINK_NAME, f"{SINK_NAME}.monitor", SOURCE_NAME)


def channel_map(channels: int) -> str:
    """For every link of the chain: where their default maps differ, PipeWire reorders and drops channels."""
    if channels == 1:
        return "mono"
    # PulseAudio gives a stereo listener only named positions. PipeWire drops numbered ones beside those.
    named = [] if channels > 2 and pactl.is_pipewire() else ["front-left", "front-right"]
    return ",".join([*named, *(f"aux{number}" for number in range(channels - len(named)))])


def are_present(names: Iterable[str]) -> bool:
    """Not if the server has gone."""
    try:
        present = {fields[1] for kind in ("sources", "sinks") for fields in pactl.short_listing(kind)}
    except pactl.PulseError:
        return False
    return present.issuperset(names)


def remove_leftovers() -> None:
    """Remove the devices of a run that was killed. Those of a run that still feeds them are refused."""
    sources = [source for source in pactl.listing("sources") if source.get("Name") == SOURCE_NAME]
    tagged = [source for source in sources if pactl.STREAM_TAG in source]
    piped = {Path(source["device.string"]): source for source in tagged if "device.string" in source}
    fed = [source for path, source in piped.items() if pipe_source.is_fed(path)]
    fed += [source for source in tagged if "device.string" not in source and _has_live_owner(source)]
    for feeder in fed + pactl.listing("sink-inputs"):
        process_id, _, role = feeder.get(pactl.STREAM_TAG, "").partition("-")
        if role == STREAM_ROLE:
            raise EchoCfbError(f"process {process_id} already offers the virtual microphone; stop it first")
    modules = pactl.short_listing("modules")
    markers = (f"source_name={SOURCE_NAME}", f"sink_name={SOURCE_NAME}", f"sink_name={SINK_NAME}")
    leftovers = [fields[0] for marker in markers for fields in modules if marker in fields[2].split()]
    if sources and not leftovers:
        raise EchoCfbError("an exported plug-in already offers the virtual microphone; stop it first")
    for index in leftovers:
        pactl.pactl("unload-module", index)
    for path in piped:
        with suppress(OSError):
            path.parent.rmdir()  # the server has removed its pipe


def _has_live_owner(source: dict[str, str]) -> bool:
    """A process's number is given out again, so its command must fit too."""
    with suppress(OSError):
        process_id = source[pactl.STREAM_TAG].partition("-")[0]
        return b"--plugin" in Path("/proc", process_id, "cmdline").read_bytes().split(b"\0")
    return False


@contextmanager
def linked_source(sample_rate: int) -> Iterator[None]:
    """On PipeWire alone: a mono source that gives whatever is linked to its input."""
    tag = f"{pactl.STREAM_TAG}={pactl.stream_tag(STREAM_ROLE)}"
    source = (f"sink_name={SOURCE_NAME}", "media.class=Audio/Source/Virtual", *_layout(sample_rate, 1))
    with _module("module-null-sink", *source, _described("sink", SOURCE_DESCRIPTION, tag)):
        yield


@contextmanager
def virtual_mic(sample_rate: int, channels: int, cycle_frames: int) -> Iterator[PipeFeed | None]:
    """Gives the pipe to write to, or None if the audio is to be played on `SINK_NAME`."""
    with ExitStack() as stack:
        feed = None
        if pipe_source.can_carry(channels) and not pactl.is_pipewire():
            with suppress(pactl.PulseError, OSError):  # the server may not share our files
                feed = stack.enter_context(_piped_source(sample_rate, channels))
        if feed is None:
            stack.enter_context(_monitored_sink(sample_rate, channels, cycle_frames))
        yield feed


@contextmanager
def _piped_source(sample_rate: int, channels: int) -> Iterator[PipeFeed]:
    tag = f"{pactl.STREAM_TAG}={pactl.stream_tag(STREAM_ROLE)}"
    source = (f"source_name={SOURCE_NAME}", _described("source", SOURCE_DESCRIPTION, tag))
    with (
        tempfile.TemporaryDirectory(prefix="echocfb-") as folder,
        _module("module-pipe-source", f'file="{folder}/mic"', *source, *_layout(sample_rate, channels)),
        closing(PipeFeed(Path(folder, "mic"))) as feed,
    ):
        yield feed


@contextmanager
def _monitored_sink(sample_rate: int, channels: int, cycle_frames: int) -> Iterator[None]:
    # Or a call program's 10 ms blocks would shorten PipeWire's cycle until it loses some.
    described = _described("sink", SINK_DESCRIPTION, f"node.force-quantum={cycle_frames}")
    sink = (f"sink_name={SINK_NAME}", described, *_layout(sample_rate, channels))
    # Call programs hide monitors, so the sink's monitor is offered again as an ordinary source.
    source = (
        f"source_name={SOURCE_NAME}",
        f"master={SINK_NAME}.monitor",
        f"master_channel_map={channel_map(channels)}",
        *_channel_arguments(channels),
        _described("source", SOURCE_DESCRIPTION),
    )
    with ExitStack() as stack:
        try:
            stack.enter_context(_module("module-null-sink", *sink, "norewinds=1"))  # or it stalls for 2 s
        except pactl.PulseError:
            stack.enter_context(_module("module-null-sink", *sink))  # an older server lacks that argument
        stack.enter_context(_module("module-remap-source", *source))
        yield


@contextmanager
def _module(name: str, *arguments: str) -> Iterator[None]:
    index = pactl.pactl("load-module", name, *arguments).strip()
    try:
        yield
    finally:
        with suppress(pactl.PulseError):  # a server that died took the devices with it
            # A server that has started again may have given the index to another module.
            lines = (
                " ".join(fields) for fields in pactl.short_listing("modules") if fields[:2] == [index, name]
            )
            if any(SOURCE_NAME in line or SINK_NAME in line for line in lines):
                pactl.pactl("unload-module", index)


def _layout(sample_rate: int, channels: int) -> tuple[str, ...]:
    return *_channel_arguments(channels), f"rate={sample_rate}", "format=float32le"


def _channel_arguments(channels: int) -> tuple[str, ...]:
    return f"channels={channels}", f"channel_map={channel_map(channels)}"


def _described(kind: str, description: str, *properties: str) -> str:
    # The lowest priority keeps the server from making either device the default.
    listed = " ".join([f"device.description='{description}'", "priority.session=0", *properties])
    return f'{kind}_properties="{listed}"'
