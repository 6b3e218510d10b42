"""What a run has open at the moment: a connection to the real devices, and the virtual microphone."""

from echocfb.live.connection import Connection
from echocfb.live.counters import Dropouts
from echocfb.live.devices import portaudio
from echocfb.live.devices.buffering import Buffering
from echocfb.live.devices.wiring import Wiring
from echocfb.live.ending import Reason
from echocfb.live.playback import Playback
from echocfb.live.pulse.offered_mic import OfferedMic
from echocfb.live.settings import Settings
from echocfb.live.signal_path import SignalPath


class Endpoints:
    def __init__(
        self, settings: Settings, path: SignalPath, playback: Playback | None, dropouts: Dropouts
    ) -> None:
        self.path = path
        self.connection: Connection | None = None
        self.offered_mic: OfferedMic | None = None
        self.has_stuck_streams = False  # then PortAudio would hang if it were shut down
        self._settings, self._playback, self._dropouts = settings, playback, dropouts
        self._earlier_busy_s = 0.0

    @property
    def wiring(self) -> Wiring | None:
        return self.connection.wiring if self.connection else None

    @property
    def offers_mic(self) -> bool:
        return self.offered_mic is not None

    @property
    def failure(self) -> Reason | None:
        reasons = (part.ending.reason for part in (self.connection, self.offered_mic) if part)
        return next(filter(None, reasons), None)

    @property
    def busy_s(self) -> float:
        """In all callbacks so far."""
        streams = self.connection.streams.opened if self.connection else []
        return self._earlier_busy_s + sum(stream.busy_s for stream in streams)

    def connect(self, wiring: Wiring) -> None:
        """Open the devices, which `start` then starts."""
        self.connection = Connection(wiring, Buffering.of(self._settings, wiring), self.path, self._dropouts)
        self.connection.open(self._playback)

    def start(self) -> None:
        assert self.connection
        self.connection.start(self.offered_mic.device_names if self.offered_mic else ())

    def resume(self, wiring: Wiring, *, knows_echo: bool) -> None:
        if knows_echo:
            self.path.canceller.expect_delay_change()
        else:
            self.path.canceller.reset()
        self.connect(wiring)
        self.start()

    def rescan_devices(self) -> None:
        if not self.has_stuck_streams:
            portaudio.rescan_devices()

    def disconnect(self) -> None:
        if self.connection:
            self.has_stuck_streams |= not self.connection.close()
            self._earlier_busy_s, self.connection = self.busy_s, None

    def offer_mic(self, wiring: Wiring | None) -> None:
        if self._settings.virtual_mic and self.offered_mic is None:
            layout = self.path.sample_rate, self.path.output.channels
            self.offered_mic = OfferedMic(*layout, Buffering.of(self._settings, wiring), self._dropouts)
            self.path.offered_mic = self.offered_mic

    def mic_works(self) -> bool:
        return self.offered_mic is not None and self.offered_mic.works()

    def rest_mic(self) -> None:
        if self.offered_mic:
            self.offered_mic.rest()

    def withdraw_mic(self) -> None:
        offered_mic, self.offered_mic, self.path.offered_mic = self.offered_mic, None, None
        if offered_mic:
            offered_mic.close()
