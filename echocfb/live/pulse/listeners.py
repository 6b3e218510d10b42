"""Keeps the programs that record from the virtual microphone on it.

When the last real microphone is unplugged, ours becomes the default input. When it returns, the server moves
all streams on the default input to it, also those that had asked for ours.
"""

import math
import time
from contextlib import suppress

from echocfb.live.pulse import pactl
from echocfb.live.pulse.virtual_mic import SOURCE_NAME

NEW_SOURCE_S = 2.0  # a move to a source that came this recently is the server's doing, not the user's
MOVED_S = 0.1  # PipeWire forgets some moves, and sends no event for them


class Listeners:
    def __init__(self) -> None:
        self.are_present = False
        self._names: dict[str, str] = {}  # of the sources, by index
        self._appeared_at_s: dict[str, float] = {}  # by the source's name
        self._chosen: dict[str, str] = {}  # by the stream's index: the source that its user wants
        self._looked_at_s = 0.0  # a move that is seen now may have been made at any time since

    def look(self) -> float:
        """Returns how many seconds may pass before the next look, if nothing happens."""
        started_s = time.monotonic()
        streams = {entry["Index"]: entry for entry in pactl.listing("source-outputs")}
        names = {fields[0]: fields[1] for fields in pactl.short_listing("sources")}
        now_s = time.monotonic() if self._appeared_at_s else -math.inf
        # One that left and came back between two looks has a new index.
        self._appeared_at_s = {
            name: self._appeared_at_s[name] if self._names.get(index) == name else now_s
            for index, name in names.items()
        }
        self._names = names
        self._chosen = {stream: name for stream, name in self._chosen.items() if stream in streams}
        sources = {stream: names[its["Source"]] for stream, its in streams.items() if its["Source"] in names}
        for stream, name in sources.items():
            # It may have been moved before it was first seen. PipeWire remembers what it asked for.
            asked_for_ours = streams[stream].get("target.object") == SOURCE_NAME
            chosen = self._chosen.setdefault(stream, SOURCE_NAME if asked_for_ours else name)
            if self._is_settled(chosen) and self._is_settled(name):
                self._chosen[stream] = name
        strays = [stream for stream, name in sources.items() if self._chosen[stream] == SOURCE_NAME != name]
        for stream in strays:
            with suppress(pactl.PulseError):  # it has ended, or may not be moved
                pactl.pactl("move-source-output", stream, SOURCE_NAME)
        self.are_present = bool(strays) or SOURCE_NAME in sources.values()
        self._looked_at_s = started_s
        if strays:
            return MOVED_S
        return math.inf if all(map(self._is_settled, names.values())) else NEW_SOURCE_S

    def _is_settled(self, name: str) -> bool:
        """Whether that source is there, and was no longer new at the last look."""
        return self._looked_at_s - self._appeared_at_s.get(name, math.inf) > NEW_SOURCE_S
