"""Keeps our streams on their Pulse devices.

The server moves streams by itself: to a new default, and away from a device that has gone. Left alone, it
would feed us our own output as soon as the user makes the virtual microphone the default.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from echocfb.live import pulse
from echocfb.live.devices import PULSE_KINDS
from echocfb.live.ending import Ending, ExitCode
from echocfb.live.streams import Stream
from echocfb.live.virtual_mic import OWN_DEVICE_NAMES, STREAM_ROLE

SETTLING_S = 0.1  # one action of the user is a burst of events
STREAM_KINDS = {"source": "source-output", "sink": "sink-input"}


class RoutingWatch:
    def __init__(
        self, streams: list[Stream], system_playback: Stream | None, own_source: str | None, ending: Ending
    ) -> None:
        """`system_playback` is the stream that follows the monitor of the default sink.

        `own_source` names the virtual microphone, if there is one.
        """
        self._streams = [stream for stream in streams if stream.device.on_pulse]
        self._wanted = {stream: stream.device.name for stream in self._streams}
        self._system_playback = system_playback
        self._own_source = own_source
        self._ending = ending

    @contextmanager
    def running(self) -> Iterator[None]:
        if not self._streams and not self._own_source:
            yield
            return
        with pulse.subscription() as changes:
            self._ending.start_thread("the routing watch", lambda: self._follow(changes))
            yield

    def _follow(self, changes: Iterator[None]) -> None:
        for _ in changes:
            time.sleep(SETTLING_S)
            # A device changed meanwhile, which is another event, or the server died, which stops the streams.
            with suppress(pulse.PulseError):
                self._check()

    def _check(self) -> None:
        sources = [words[1] for words in pulse.short_listing("sources")] if self._own_source else []
        # Asked last, since a run that has ended removes the source itself.
        if self._own_source and self._own_source not in sources and not self._ending.reason:
            self._ending.end(f"the {STREAM_ROLE} device '{self._own_source}' has gone", ExitCode.DEVICE_LOST)
        if self._system_playback and (sink := pulse.default_name("sink")) not in OWN_DEVICE_NAMES:
            self._wanted[self._system_playback] = f"{sink}.monitor"
        for direction in {stream.direction for stream in self._streams}:
            kind = PULSE_KINDS[direction]
            indices = {words[1]: words[0] for words in pulse.short_listing(f"{kind}s")}
            tagged = {entry.get(pulse.STREAM_TAG): entry for entry in pulse.listing(f"{STREAM_KINDS[kind]}s")}
            for stream, name in self._wanted.items():
                if stream.direction != direction or self._ending.reason:
                    continue
                entry = tagged.get(pulse.stream_tag(stream.role))
                if name not in indices and stream is not self._system_playback:
                    self._ending.end(f"the {stream.role} device '{name}' has gone", ExitCode.DEVICE_LOST)
                elif entry and name in indices and entry.get(kind.title()) != indices[name]:
                    pulse.pactl(f"move-{STREAM_KINDS[kind]}", entry["Index"], name)
