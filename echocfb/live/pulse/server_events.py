"""Tells when to look at the audio server again, so that waiting for a device costs next to nothing."""

import time
from contextlib import ExitStack, suppress
from threading import Thread

from echocfb.live.pulse import pactl

ABSENT_POLL_S = 0.5  # nothing announces a server, or a device that is not on one
FIRST_LOOK_S = 0.2  # a new subscription misses what happens while it connects


class ServerEvents:
    def __init__(self) -> None:
        self._has_news = False
        self._look_at_s = 0.0
        self._listener: Thread | None = None
        self._subscription = ExitStack()

    @property
    def has_server(self) -> bool:
        return self._listener is not None and self._listener.is_alive()

    def look_again_in(self, wait_s: float) -> None:
        self._look_at_s = min(self._look_at_s, time.monotonic() + wait_s)

    def take_news(self) -> bool:
        """Whether anything may have changed since the last call."""
        if not self._has_news and time.monotonic() < self._look_at_s:
            return False
        self._has_news, self._look_at_s = False, float("inf")
        if not self.has_server:
            self._subscribe()
        return True

    def close(self) -> None:
        self._subscription.close()

    def _subscribe(self) -> None:
        self.close()
        if not pactl.is_running():
            self.look_again_in(ABSENT_POLL_S)
            return
        changes = self._subscription.enter_context(pactl.subscription())

        def listen() -> None:
            with suppress(OSError):
                for _ in changes:
                    self._has_news = True
            self._listener, self._has_news = None, True

        self._listener = Thread(target=listen, name="the server's events", daemon=True)
        self._listener.start()
        self.look_again_in(FIRST_LOOK_S)
