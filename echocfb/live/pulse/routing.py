"""Keeps our streams on their Pulse devices.

The server moves streams by itself: to a new default, and away from a device that has gone. Left alone, it
would feed us our own output as soon as the user makes the virtual microphone the default.
"""

import time
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress

from echocfb.live.devices.listing import PULSE_KINDS
from echocfb.live.devices.streams import Stream
from echocfb.live.ending import Ending, ExitCode
from echocfb.live.pulse import pactl
from echocfb.live.pulse.virtual_mic import OWN_DEVICE_NAMES, STREAM_ROLE

SETTLING_S = 0.1  # one action of the user is a burst of events
MOST_TRIES = 20  # PipeWire accepts some moves that it then forgets, and sends no event for them
STREAM_KINDS = {"source": "source-output", "sink": "sink-input"}


class RoutingWatch:
    def __init__(self, streams: list[Stream], own_devices: tuple[str, ...], ending: Ending) -> None:
        """`own_devices` names the sources and sinks that make up the virtual microphone."""
        self._wanted = {stream: stream.device.name for stream in streams if stream.device.on_pulse}
        self._own_devices = own_devices
        self._ending = ending

    @contextmanager
    def running(self) -> Iterator[None]:
        if not self._wanted and not self._own_devices:
            yield
            return
        with pactl.subscription() as changes:
            self._ending.start_thread("the routing watch", lambda: self._follow(changes))
            yield

    def _follow(self, changes: Iterator[None]) -> None:
        for _ in changes:
            # A device changed meanwhile, which is another event, or the server died, which stops the streams.
            with suppress(pactl.PulseError):
                self._settle()

    def _settle(self) -> None:
        for _ in range(MOST_TRIES):
            time.sleep(SETTLING_S)
            self._follow_playback()
            indices = {
                kind: {fields[1]: fields[0] for fields in pactl.short_listing(f"{kind}s")}
                for kind in STREAM_KINDS
            }
            self._end_if_gone(present=indices["source"] | indices["sink"])
            moves = [] if self._ending.reason else list(self._needed_moves(indices))
            if not moves:
                return
            for move in moves:
                pactl.pactl(*move)

    def _follow_playback(self) -> None:
        for stream in self._wanted:
            if stream.follows_playback and (sink := pactl.default_name("sink")) not in OWN_DEVICE_NAMES:
                self._wanted[stream] = f"{sink}.monitor"

    def _end_if_gone(self, present: Container[str]) -> None:
        # Without its sink, PipeWire gives the virtual microphone whatever the loudspeakers play.
        needed = [(STREAM_ROLE, name) for name in self._own_devices]
        needed += [
            (stream.role, name) for stream, name in self._wanted.items() if not stream.follows_playback
        ]
        for role, name in needed:
            # Asked last, since a run that has ended removes its devices itself.
            if name not in present and not self._ending.reason:
                self._ending.end(f"the {role} device '{name}' has gone", ExitCode.DEVICE_LOST)

    def _needed_moves(self, indices: dict[str, dict[str, str]]) -> Iterator[tuple[str, str, str]]:
        """Arguments for `pactl`. `indices` has those of the sources and of the sinks, by name."""
        kinds = {PULSE_KINDS[stream.direction] for stream in self._wanted}
        tagged = {
            entry.get(pactl.STREAM_TAG): entry
            for kind in kinds
            for entry in pactl.listing(f"{STREAM_KINDS[kind]}s")
        }
        for stream, name in self._wanted.items():
            kind, entry = PULSE_KINDS[stream.direction], tagged.get(pactl.stream_tag(stream.role))
            if entry and name in indices[kind] and entry.get(kind.title()) != indices[kind][name]:
                yield f"move-{STREAM_KINDS[kind]}", entry["Index"], name
