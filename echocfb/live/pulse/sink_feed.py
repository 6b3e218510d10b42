"""Feeds the virtual microphone's null sink, from the callback that cancels."""

from threading import Lock

import numpy as np

from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.ending import Ending, ExitCode
from echocfb.live.pulse.libpulse import PulsePlayer
from echocfb.live.pulse.pactl import PulseError, routed_to
from echocfb.live.pulse.virtual_mic import SINK_NAME, STREAM_ROLE

CYCLES_IN_JITTER_BUFFER = 2


class SinkFeed:
    def __init__(self, sample_rate: int, channels: int, jitter_buffer: JitterBuffer, ending: Ending) -> None:
        cycle_s = jitter_buffer.size_s / CYCLES_IN_JITTER_BUFFER
        with routed_to(SINK_NAME, STREAM_ROLE):
            self._player: PulsePlayer | None = PulsePlayer(SINK_NAME, sample_rate, channels, cycle_s)
        self._jitter_buffer = jitter_buffer
        self._ending = ending
        self._lock = Lock()  # a callback that PortAudio failed to stop may outlive the player

    def write(self, frames: np.ndarray, now_s: float) -> None:
        """Never waits for the server."""
        with self._lock:
            try:
                if self._player:
                    self._write(self._player, frames, now_s)
            except PulseError as error:
                problem = f"the {STREAM_ROLE} device '{SINK_NAME}' has stopped: {error}"
                self._ending.end(problem, ExitCode.DEVICE_LOST)

    def _write(self, player: PulsePlayer, frames: np.ndarray, now_s: float) -> None:
        queued_frames = player.queued_frames()
        self._jitter_buffer.note_underruns(player.underruns, now_s)
        if len(fitted := self._jitter_buffer.fit(frames, queued_frames, now_s)):
            player.write(fitted)

    def rest(self) -> None:
        with self._lock:
            self._jitter_buffer.rest()

    def close(self) -> None:
        with self._lock:
            player, self._player = self._player, None
        if player:
            player.close()
