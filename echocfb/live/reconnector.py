"""`--keep-running`: waits for devices and the audio server, and connects again when they change."""

import math
import time
from contextlib import suppress
from typing import Protocol

from echocfb.errors import EchoCfbError
from echocfb.live.devices.listing import DeviceMissingError
from echocfb.live.devices.planner import Planner
from echocfb.live.devices.wiring import Wiring
from echocfb.live.ending import Ending, ExitCode, Reason
from echocfb.live.pulse import pactl, virtual_mic
from echocfb.live.pulse.listeners import Listeners
from echocfb.live.pulse.server_events import ABSENT_POLL_S, ServerEvents
from echocfb.live.settings import Settings

RETRY_S = 1.0  # a device that is there but fails, as when another program holds it
LINGER_S = 5.0  # call programs close the microphone and open it again as they start
WAITING, IDLE = "waiting", "idle"


class Reconnectable(Protocol):
    """The real devices and the virtual microphone, which open and close apart from each other."""

    @property
    def wiring(self) -> Wiring | None: ...  # of the devices that are open
    @property
    def failure(self) -> Reason | None: ...
    @property
    def offers_mic(self) -> bool: ...
    def mic_works(self) -> bool: ...
    def offer_mic(self, wiring: Wiring | None) -> None: ...
    def rest_mic(self) -> None: ...
    def withdraw_mic(self) -> None: ...
    def rescan_devices(self) -> None: ...
    def resume(self, wiring: Wiring, *, knows_echo: bool) -> None: ...
    def disconnect(self) -> None: ...


class Reconnector:
    """`absence` is None while the devices are open, and otherwise the state and its cause."""

    def __init__(
        self, settings: Settings, planner: Planner, endpoints: Reconnectable, ending: Ending
    ) -> None:
        self.absence: tuple[str, str] | None = (WAITING, "starting")
        self._settings, self._planner, self._endpoints, self._ending = settings, planner, endpoints, ending
        self._events, self._listeners = ServerEvents(), Listeners()
        self._needed_until_s = -math.inf if settings.on_demand else math.inf
        self._connects_from_s = self._looks_from_s = 0.0
        self._learned: tuple[str, ...] | None = None  # the devices whose echo the canceller knows

    @property
    def is_idle(self) -> bool:
        return self.absence is not None and time.monotonic() >= self._needed_until_s

    def poll(self) -> None:
        """Call it often. It does nothing unless something has happened."""
        endpoints = self._endpoints
        if failure := endpoints.failure:
            if failure.exit_code != ExitCode.DEVICE_LOST:
                self._ending.end(failure.text, failure.exit_code)
                return
            self._wait(failure.text)
            self._events.look_again_in(0)
        if endpoints.wiring and time.monotonic() >= self._needed_until_s:
            self._rest()
        if time.monotonic() >= self._looks_from_s and self._events.take_news():
            try:
                self._look()
            except EchoCfbError as error:
                self._wait(str(error))
                if not self._events.has_server or not self._planner.is_all_on_pulse:
                    self._events.look_again_in(ABSENT_POLL_S)
                elif not isinstance(error, DeviceMissingError):
                    self._looks_from_s = time.monotonic() + RETRY_S  # the attempt itself made news
                    self._events.look_again_in(RETRY_S)

    def close(self) -> None:
        self._events.close()

    def _look(self) -> None:
        endpoints = self._endpoints
        if self._settings.virtual_mic:
            self._keep_mic_offered()
            self._events.look_again_in(self._listeners.look())
        if self._settings.on_demand:
            has_listener = self._listeners.are_present
            self._needed_until_s = (
                math.inf if has_listener else min(self._needed_until_s, time.monotonic() + LINGER_S)
            )
        if endpoints.wiring and not self._planner.is_on_pulse:
            return  # PortAudio sees no change while it has streams open
        wiring = self._plan()
        if endpoints.wiring and _names(endpoints.wiring)[0] != _names(wiring)[0]:
            self._wait("the default microphone has changed")
        if endpoints.wiring:
            return
        if time.monotonic() >= self._needed_until_s:
            self._rest()
        elif (early_s := self._connects_from_s - time.monotonic()) > 0:
            self._events.look_again_in(early_s)
        else:
            self._connect(wiring)

    def _keep_mic_offered(self) -> None:
        endpoints = self._endpoints
        if endpoints.offers_mic and not (self._events.has_server and endpoints.mic_works()):
            self._wait("the virtual microphone has gone")
            endpoints.withdraw_mic()
        if not self._events.has_server:
            raise pactl.PulseError("the audio server does not answer")
        if not endpoints.offers_mic:
            self._listeners = Listeners()  # a new server gives out the same indices
            virtual_mic.remove_leftovers()
            with suppress(EchoCfbError):
                self._plan()  # notes the default input, which may be about to become ours
            endpoints.offer_mic(self._planner.latest)

    def _plan(self) -> Wiring:
        if not (self._endpoints.wiring or self._planner.is_all_on_pulse):
            self._endpoints.rescan_devices()
        return self._planner.plan()

    def _connect(self, wiring: Wiring) -> None:
        self._connects_from_s = time.monotonic() + RETRY_S
        self._endpoints.resume(wiring, knows_echo=self._learned == _names(wiring))
        self.absence, self._learned = None, _names(wiring)

    def _wait(self, cause: str) -> None:
        """What was learned is dropped: until a loss is noticed, the server feeds us from another source."""
        self._endpoints.disconnect()
        if self._endpoints.failure:
            self._endpoints.withdraw_mic()
        self.absence, self._learned = (WAITING, cause), None

    def _rest(self) -> None:
        self._endpoints.disconnect()
        self._endpoints.rest_mic()
        self.absence = IDLE, "no program records from the virtual microphone"


def _names(wiring: Wiring) -> tuple[str, ...]:
    """The microphone's comes first."""
    devices = wiring.mic.device, wiring.speaker, wiring.loopback and wiring.loopback.device
    return tuple(device.name for device in devices if device)
