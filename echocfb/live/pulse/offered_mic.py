"""The virtual microphone with whatever feeds it. It outlasts the real devices, but not the server."""

from contextlib import ExitStack, closing

import numpy as np

from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.counters import Dropouts
from echocfb.live.devices.buffering import Buffering
from echocfb.live.ending import Ending
from echocfb.live.pulse import virtual_mic
from echocfb.live.pulse.pipe_source import PipeFeed
from echocfb.live.pulse.sink_feed import SinkFeed


class OfferedMic:
    """`ending` says why it no longer works."""

    def __init__(self, sample_rate: int, channels: int, buffering: Buffering, dropouts: Dropouts) -> None:
        self.ending = Ending()
        self._feed: PipeFeed | SinkFeed
        self.device_names: tuple[str, ...]
        with ExitStack() as stack:
            if pipe := stack.enter_context(
                virtual_mic.virtual_mic(sample_rate, channels, buffering.cycle_frames)
            ):
                self._feed, self.device_names = pipe, (virtual_mic.SOURCE_NAME,)
            else:
                fixed_s = None if buffering.is_low_latency else buffering.latency_s + buffering.block_s
                sink = SinkFeed(
                    sample_rate, channels, JitterBuffer(sample_rate, dropouts, fixed_s), self.ending
                )
                self._feed, self.device_names = (
                    stack.enter_context(closing(sink)),
                    virtual_mic.OWN_DEVICE_NAMES,
                )
            self._resources = stack.pop_all()

    def write(self, frames: np.ndarray, now_s: float) -> None:
        self._feed.write(frames, now_s)

    def write_silence(self, frames: np.ndarray, now_s: float) -> None:
        """A pipe source stalls its listeners unless it is fed. A sink is silent by itself."""
        if isinstance(self._feed, SinkFeed):
            self._feed.rest()
        else:
            self._feed.write(frames, now_s)

    def rest(self) -> None:
        """Nothing will be written for a while."""
        self._feed.rest()

    def works(self) -> bool:
        return self.ending.reason is None and virtual_mic.are_present(self.device_names)

    def close(self) -> None:
        self._resources.close()
