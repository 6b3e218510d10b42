"""An event loop on which time passes only while nothing is ready, so a busy machine changes no result."""

import asyncio
import selectors
import time
from unittest.mock import patch

TICK_S = 1e-6  # of each turn of the loop, so that no two moments are the same
LOOPBACK_S = 1e-4  # real time, for a packet to arrive


class _Selector(selectors.SelectSelector):
    now_s = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for something that will never come"
        has_sockets = len(self.get_map()) > 1  # beside the loop's own
        ready = super().select(LOOPBACK_S if timeout and has_sockets else 0)
        self.now_s += TICK_S + (0 if ready else timeout)
        return ready


class _Loop(asyncio.SelectorEventLoop):
    def run_in_executor(self, executor, function, *arguments):
        """At once, as the clock would not wait for a thread."""

        async def run():
            return function(*arguments)

        return self.create_task(run())


def run_on_virtual_clock(call, timeout_s=300):
    selector, epoch_s = _Selector(), time.time()
    with (
        patch("time.monotonic", lambda: selector.now_s),
        patch("time.time", lambda: epoch_s + selector.now_s),
        asyncio.Runner(loop_factory=lambda: _Loop(selector)) as runner,
    ):
        return runner.run(asyncio.wait_for(call, timeout_s))
