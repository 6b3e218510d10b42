"""One live run, from opening the devices to closing the files."""

import gc
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Thread

from echocfb.errors import EchoCfbError
from echocfb.files.paths import STANDARD_STREAM
from echocfb.live.clocks.jitter_buffer import JitterBuffer
from echocfb.live.counters import Dropouts, Durations
from echocfb.live.devices.buffering import Buffering
from echocfb.live.devices.listing import Device
from echocfb.live.devices.streams import Handler, Stream, Streams
from echocfb.live.devices.wiring import Capture, plan_wiring
from echocfb.live.ending import Ending, ExitCode, Reason
from echocfb.live.playback import Playback, open_playback
from echocfb.live.pulse import virtual_mic
from echocfb.live.pulse.routing import RoutingWatch
from echocfb.live.pulse.sink_feed import SinkFeed
from echocfb.live.settings import Settings
from echocfb.live.signal_path import SignalPath
from echocfb.live.status import Status, latest_level_dbfs
from echocfb.live.writers import RECORDED_NAMES, Target, Writers, check_outputs

TICK_S = 0.05
STATUS_INTERVAL_S = 0.25
AFTER_PLAYBACK_S = 0.5  # for the echo of the last word
WRITERS_TIMEOUT_S = 10.0
STALLED_PIPE_TIMEOUT_S = 0.3  # once the user has asked to stop
PIPE_WRITER = "standard output"


@dataclass(frozen=True)
class Outcome:
    reason: Reason
    status: Status
    callbacks: Durations  # of those that cancel
    warnings: list[str]
    devices_closed: bool  # if not, PortAudio would hang at the interpreter's exit


class Session:
    """The constructor checks the settings and readies the canceller. `run` needs the main thread."""

    def __init__(self, settings: Settings) -> None:
        check_outputs(settings)
        self.wiring = wiring = plan_wiring(settings)
        self._settings = settings
        self._ending = Ending()
        self._dropouts = Dropouts()
        self._buffering = Buffering.of(settings, wiring)
        self._streams = Streams(self._buffering.block_s, self._ending)
        self._playback: Playback | None = None
        reference_channels = len(wiring.loopback.columns if wiring.loopback else wiring.reference_columns)
        with ExitStack() as stack:
            if settings.play and wiring.speaker:
                self._playback = stack.enter_context(open_playback(settings.play, settings, wiring.speaker))
                reference_channels = self._playback.channels
            self.path = SignalPath(settings, wiring, reference_channels, self._dropouts)
            self._resources = stack.pop_all()
        self._last_load = time.perf_counter(), 0.0

    def run(self, report: Callable[[Status], None]) -> Outcome:
        """Cancel until something ends the run. `report` is called four times a second."""
        ending = self._ending
        writers = Writers(self.path.sample_rate, ending, self._dropouts)
        writer_threads: list[Thread] = []
        with ending.on_signals(), self._resources as stack:
            try:
                self._open_streams(stack)
                writer_threads = self._start_writers(writers)
                if self._playback:
                    stack.callback(ending.start_thread("the playback reader", self._playback.feed).join, 0.3)
                    stack.callback(self._playback.close)
                gc.freeze()  # a full collection, above all after a compile, would outlast several blocks
                stack.callback(gc.unfreeze)
                self._streams.start()
                reason = self._supervise(report)
            finally:
                ending.end("stopped", ExitCode.DONE)
                self.path.end_frame = 0
                devices_closed = self._streams.close()
                writers.no_more_audio()
                for thread in writer_threads:
                    self._await_writer(thread)
        warnings = self._playback.source.warnings if self._playback else []
        return Outcome(ending.reason or reason, self._status(), self.path.durations, warnings, devices_closed)

    def _open_streams(self, stack: ExitStack) -> None:
        wiring, path, latency_s = self.wiring, self.path, self._buffering.latency_s
        self._open_input("microphone", wiring.mic, path.mic_handler())
        if loopback := wiring.loopback:
            listen = path.loopback_handler(loopback)
            self._open_input("reference", loopback, listen, follows_playback=wiring.follows_system_playback)
        if wiring.speaker and (playback := self._playback):
            play, channels = path.speaker_handler(wiring.speaker, playback), playback.device_channels
            self._streams.open(
                Stream("loudspeaker", wiring.speaker, "output", channels, play, latency_s, self._dropouts)
            )
        if wiring.output_device:
            self._open_output(wiring.output_device)
        own_devices: tuple[str, ...] = ()
        if self._settings.virtual_mic:
            pipe = stack.enter_context(
                virtual_mic.virtual_mic(path.sample_rate, path.output.channels, self._buffering.cycle_frames)
            )
            path.hand_on = (pipe or stack.enter_context(closing(self._open_sink_feed()))).write
            own_devices = (virtual_mic.SOURCE_NAME,) if pipe else virtual_mic.OWN_DEVICE_NAMES
        stack.enter_context(RoutingWatch(self._streams.opened, own_devices, self._ending).running())

    def _open_input(
        self, role: str, capture: Capture, handle: Handler, *, follows_playback: bool = False
    ) -> None:
        device, channels = capture.device, capture.opened_channels
        latency_s = self._buffering.capture_s(device)
        self._streams.open(
            Stream(role, device, "input", channels, handle, latency_s, self._dropouts, follows_playback)
        )

    def _open_sink_feed(self) -> SinkFeed:
        rate, buffering = self.path.sample_rate, self._buffering
        fixed_s = None if buffering.is_hurried else buffering.latency_s + buffering.block_s
        cushion = JitterBuffer(rate, self._dropouts, fixed_s)
        return SinkFeed(rate, self.path.output.channels, cushion, self._ending)

    def _open_output(self, device: Device) -> None:
        channels = self.path.output.channels
        if channels > device.output_channels:
            raise EchoCfbError(f"'{device.name}' has fewer than the result's {channels} channels")
        channels = max(channels, min(device.output_channels, 2))  # mono goes to both sides
        block_s, latency_s = self._buffering.block_s, self._buffering.latency_s
        play = self.path.output_handler(device, block_s + latency_s / 2, self._dropouts)
        self._streams.open(Stream("output", device, "output", channels, play, latency_s, self._dropouts))

    def _start_writers(self, writers: Writers) -> list[Thread]:
        settings, path = self._settings, self.path
        jobs, targets = {}, []
        if settings.output == STANDARD_STREAM:
            jobs[PIPE_WRITER] = partial(writers.write_standard_output, path.output)
        elif settings.output:
            targets.append(Target(Path(settings.output), path.output, "PCM_16"))
        if settings.record:
            for name, ring in zip(RECORDED_NAMES, (path.mic, path.reference, path.output), strict=True):
                targets.append(Target(settings.record / name, ring, "FLOAT"))
        if targets:
            jobs["the file writer"] = partial(writers.write_files, targets)
        return [self._ending.start_thread(name, job) for name, job in jobs.items()]

    def _await_writer(self, thread: Thread) -> None:
        reason = self._ending.reason
        is_cut_short = thread.name == PIPE_WRITER and reason is not None and reason.exit_code
        thread.join(STALLED_PIPE_TIMEOUT_S if is_cut_short else WRITERS_TIMEOUT_S)
        if thread.is_alive():
            self._ending.end(f"{thread.name} is stuck, so audio is missing", ExitCode.WRITE_FAILED)

    def _supervise(self, report: Callable[[Status], None]) -> Reason:
        path, playback = self.path, self._playback
        next_report_s = 0.0
        while (reason := self._ending.reason) is None:
            time.sleep(TICK_S)
            self._streams.watch(TICK_S)
            if playback:
                playback.is_playing = path.output.written > 0  # once the streams are paired
                if playback.is_finished and self._settings.duration_s is None:
                    after_s = AFTER_PLAYBACK_S + 2 * self._buffering.latency_s
                    path.end_frame = min(
                        path.end_frame, path.output.written + round(after_s * path.sample_rate)
                    )
            if path.output.written >= path.end_frame:
                self._ending.end("finished", ExitCode.DONE)
            elif path.output.written and time.monotonic() >= next_report_s:
                next_report_s = time.monotonic() + STATUS_INTERVAL_S
                status = self._status()
                path.heed_delay(status.stats.delay_ms)
                report(status)
        return reason

    def _status(self) -> Status:
        path = self.path
        then_s, busy_then_s = self._last_load
        now_s, busy_s = time.perf_counter(), sum(stream.busy_s for stream in self._streams.opened)
        self._last_load = now_s, busy_s
        level = partial(latest_level_dbfs, frames=round(STATUS_INTERVAL_S * path.sample_rate))
        return Status(
            seconds=path.output.written / path.sample_rate,
            mic_dbfs=level(path.mic),
            reference_dbfs=level(path.reference),
            output_dbfs=level(path.output),
            stats=path.canceller.stats,
            load=(busy_s - busy_then_s) / (now_s - then_s),
            dropouts=self._dropouts.count,
        )
