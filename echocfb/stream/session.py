"""One run of `echocfb stream`, from the first byte of standard input to the last."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.files.paths import STANDARD_STREAM, refuse_overwrite
from echocfb.push_canceller.canceller import PushCanceller
from echocfb.stream.event_writer import EventWriter
from echocfb.stream.framing import Framer, Layout
from echocfb.stream.monitor import Monitor
from echocfb.stream.pipes import Inlet, as_binary, open_place, read_some, write_all
from echocfb.stream.pushed_reference import PushedReference

INPUT, OUTPUT = 0, 1


@dataclass(frozen=True)
class StreamSettings:
    """The command's flags. A place is a path, or a descriptor's number."""

    sample_rate: int
    sample_format: str
    mic_channels: int
    reference_channels: int
    reference_place: str | None
    reference_rate: int | None
    reference_format: str | None
    control_place: str | None
    events_place: str | None
    stats_every_s: float
    options: dict[str, Any]  # EchoCanceller's other keywords.


def _refuse_overwrite(settings: StreamSettings) -> None:
    def paths(*places: str | None) -> list[str]:
        """Not of sockets and devices, which may rightly be both read and written."""
        named = (f"/dev/fd/{place}" if place.isdecimal() else place for place in places if place)
        # On Windows, a look at a pipe would use up its one connection.
        files = (path for path in named if not path.replace("/", "\\").startswith("\\\\.\\"))
        return [path for path in files if Path(path).is_file() or Path(path).is_fifo()]

    inputs = paths(settings.reference_place, settings.control_place)
    refuse_overwrite([STANDARD_STREAM, *paths(settings.events_place)], [STANDARD_STREAM, *inputs])


class Session:
    def __init__(self, settings: StreamSettings, warn: Callable[[str], None]) -> None:
        self._settings, rate = settings, settings.sample_rate
        # The pipes come first: compiling takes a while, and their writers wait until they are open.
        places = (settings.reference_place, settings.control_place)
        for place in (*places, settings.events_place):
            if place and place.isdecimal():
                open_place(place, 0)  # Before a path that is opened here can get the number.
        _refuse_overwrite(settings)
        audio, control = (None if place is None else Inlet(place) for place in places)
        options: dict[str, Any] = settings.options | {
            "mic_channels": settings.mic_channels,
            "reference_channels": settings.reference_channels,
        }
        self._canceller: EchoCanceller | PushCanceller
        self._reference: PushedReference | None = None
        if audio:
            self._canceller = PushCanceller(rate, reference_rate=settings.reference_rate, **options)
            layout = Layout(
                settings.reference_rate or rate,
                settings.reference_channels,
                settings.reference_format or settings.sample_format,
            )
            framer = Framer(layout, "the reference", warn)
            self._reference = PushedReference(self._canceller, framer, audio, control, warn)
        else:
            self._canceller = EchoCanceller(rate, **options)
        channels = settings.mic_channels + (0 if audio else settings.reference_channels)
        self._framer = Framer(Layout(rate, channels, settings.sample_format), "the input", warn)
        self._events = None if settings.events_place is None else EventWriter(settings.events_place, warn)
        self._monitor = Monitor(rate, settings.stats_every_s, self._emit, warn)

    def run(self) -> None:
        with ExitStack() as stack:
            if self._events:
                stack.callback(self._events.close)
            if self._reference:
                stack.enter_context(self._reference.kept_empty())
            stack.callback(lambda: self._monitor.finish(self._canceller.stats))
            self._emit("ready", 0.0, latency_samples=self._canceller.latency_samples)
            source, sink = as_binary(INPUT), as_binary(OUTPUT)
            while data := read_some(source):
                cleaned = self._cancel(self._framer.cut(data))
                if self._events and cleaned:
                    self._events.begin()
                try:
                    write_all(sink, cleaned)
                except BrokenPipeError:
                    raise EchoCfbError("the output's reader has gone") from None
            torn_bytes = self._framer.end()
            if self._events and not torn_bytes:
                self._events.begin()
        if torn_bytes:
            layout = self._framer.layout
            raise EchoCfbError(
                f"the input ended {torn_bytes} byte(s) into a frame, which should hold {layout.channels} "
                f"channel(s) of {layout.sample_format}; all whole frames were answered"
            )

    def _cancel(self, frames: np.ndarray) -> bytes:
        canceller, monitor = self._canceller, self._monitor
        for _ in range(self._reference.catch_up() if self._reference else 0):
            self._emit("flushed", monitor.time_s)
        mic, reference = np.hsplit(frames, [self._settings.mic_channels])
        cleaned, start = np.empty(mic.shape, mic.dtype), 0
        while start < len(frames):
            piece = slice(start, min(start + monitor.frames_to_tick, len(frames)))
            if isinstance(canceller, PushCanceller):
                cleaned[piece] = canceller.process(mic[piece])
            else:
                cleaned[piece] = canceller.process(mic[piece], reference[piece])
            monitor.advance(piece.stop - start, lambda: canceller.stats)
            start = piece.stop
        return cleaned.tobytes()

    def _emit(self, event: str, time_s: float, **fields: Any) -> None:
        if self._events:
            self._events.write(event, time_s, **fields)
