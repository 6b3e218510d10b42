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


class Listeners:
    def __init__(self) -> None:
        self.are_present = False
        self._appeared_at_s: dict[str, float] = {}  # by the source's name
        self._chosen: dict[str, str] = {}  # by the stream's index: the source that its user wants

    def look(self) -> bool:
        """Whether any had to be moved back."""
        streams = {fields[0]: fields[1] for fields in pactl.short_listing("source-outputs")}
        names = {fields[0]: fields[1] for fields in pactl.short_listing("sources")}
        now_s = time.monotonic() if self._appeared_at_s else -math.inf
        self._appeared_at_s = {name: self._appeared_at_s.get(name, now_s) for name in names.values()}
        self._chosen = {stream: name for stream, name in self._chosen.items() if stream in streams}
        sources = {stream: names[index] for stream, index in streams.items() if index in names}
        for stream, name in sources.items():
            chosen = self._chosen.setdefault(stream, name)
            if self._is_settled(chosen) and self._is_settled(name):
                self._chosen[stream] = name
        strays = [stream for stream, name in sources.items() if self._chosen[stream] == SOURCE_NAME != name]
        for stream in strays:
            with suppress(pactl.PulseError):  # it has ended, or may not be moved
                pactl.pactl("move-source-output", stream, SOURCE_NAME)
        self.are_present = bool(strays) or SOURCE_NAME in sources.values()
        return bool(strays)

    def _is_settled(self, name: str) -> bool:
        """Whether that source is there, and has not just come."""
        return time.monotonic() - self._appeared_at_s.get(name, math.inf) > NEW_SOURCE_S
