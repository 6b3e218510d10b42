"""One live run, from opening the devices to closing the files."""

import gc
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Thread

from echocfb.files.paths import STANDARD_STREAM
from echocfb.live.counters import Dropouts, Durations
from echocfb.live.devices.buffering import Buffering
from echocfb.live.devices.planner import Planner
from echocfb.live.devices.start_up import first_wiring, layout_of
from echocfb.live.ending import Ending, ExitCode, Reason
from echocfb.live.endpoints import Endpoints
from echocfb.live.playback import Playback, open_playback
from echocfb.live.reconnector import Reconnector
from echocfb.live.settings import Settings
from echocfb.live.signal_path import SignalPath
from echocfb.live.status import Status, latest_level_dbfs
from echocfb.live.writers import RECORDED_NAMES, Target, Writers

TICK_S = 0.05
LONGEST_TICK_S = 1.0  # more is a suspension, which needs no silence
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
    """The constructor finds the devices and readies the canceller. `run` needs the main thread."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._ending, self._dropouts = settings, Ending(), Dropouts()
        planner = Planner(settings) if settings.keep_running else None
        self.wiring = wiring = first_wiring(settings, planner)  # None while a device is awaited
        self._playback: Playback | None = None
        sample_rate, mic_channels, reference_channels = layout_of(settings, wiring)
        with ExitStack() as stack:
            if settings.play and wiring and wiring.speaker:
                self._playback = stack.enter_context(open_playback(settings.play, settings, wiring.speaker))
                reference_channels = self._playback.channels
            self.path = SignalPath(settings, sample_rate, mic_channels, reference_channels, self._dropouts)
            self._resources = stack.pop_all()
        self._endpoints = Endpoints(settings, self.path, self._playback, self._dropouts)
        self._reconnector = Reconnector(settings, planner, self._endpoints, self._ending) if planner else None
        self._last_load = time.perf_counter(), 0.0

    def run(self, report: Callable[[Status], None]) -> Outcome:
        """Cancel until something ends the run. `report` is called four times a second."""
        ending, endpoints = self._ending, self._endpoints
        writers = Writers(self.path.sample_rate, ending, self._dropouts)
        writer_threads: list[Thread] = []
        with ending.on_signals(), self._resources as stack:
            stack.callback(endpoints.withdraw_mic)
            try:
                if self._reconnector:
                    stack.callback(self._reconnector.close)
                elif self.wiring:
                    endpoints.connect(self.wiring)
                    endpoints.offer_mic(self.wiring)
                writer_threads = self._start_writers(writers)
                if self._playback:
                    stack.callback(ending.start_thread("the playback reader", self._playback.feed).join, 0.3)
                    stack.callback(self._playback.close)
                gc.freeze()  # a full collection, above all after a compile, would outlast several blocks
                stack.callback(gc.unfreeze)
                if endpoints.connection:
                    endpoints.start()
                reason = self._supervise(report)
            finally:
                ending.end("stopped", ExitCode.DONE)
                self.path.end_frame = 0
                endpoints.disconnect()
                writers.no_more_audio()
                for thread in writer_threads:
                    self._await_writer(thread)
        warnings = self._playback.source.warnings if self._playback else []
        is_closed = not endpoints.has_stuck_streams
        return Outcome(ending.reason or reason, self._status(), self.path.durations, warnings, is_closed)

    def _start_writers(self, writers: Writers) -> list[Thread]:
        settings, path = self._settings, self.path
        jobs, targets = {}, []
        if settings.output == STANDARD_STREAM:
            jobs[PIPE_WRITER] = partial(writers.write_standard_output, path.output)
        elif settings.output:
            targets.append(Target(Path(settings.output), path.output, "PCM_16", may_replace=True))
        if settings.record:
            for name, ring in zip(RECORDED_NAMES, (path.mic, path.reference, path.output), strict=True):
                targets.append(Target(settings.record / name, ring, "FLOAT", may_replace=settings.force))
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
        path, next_report_s, ticked_at_s = self.path, 0.0, time.monotonic()
        while (reason := self._ending.reason) is None:
            time.sleep(TICK_S)
            now_s = time.monotonic()
            self._poll_devices(min(now_s - ticked_at_s, LONGEST_TICK_S))
            ticked_at_s = now_s
            if self._playback:
                self._pace(self._playback)
            if path.output.written >= path.end_frame:
                self._ending.end("finished", ExitCode.DONE)
            elif (
                path.is_flowing or (self._reconnector and self._reconnector.absence)
            ) and now_s >= next_report_s:
                next_report_s = now_s + STATUS_INTERVAL_S
                status = self._status()
                path.adapt_to_delay(status.stats.delay_ms)
                report(status)
        return reason

    def _poll_devices(self, elapsed_s: float) -> None:
        endpoints = self._endpoints
        if endpoints.connection:
            endpoints.connection.streams.watch(TICK_S)
            self.wiring = endpoints.connection.wiring
        if self._reconnector:
            if not self._reconnector.is_idle:
                self.path.fill_in_silence(elapsed_s)
            self._reconnector.poll()
        elif failure := endpoints.failure:
            self._ending.end(failure.text, failure.exit_code)

    def _pace(self, playback: Playback) -> None:
        path = self.path
        playback.is_playing = path.is_flowing  # once the streams are paired
        if playback.is_finished and self._settings.duration_s is None:
            after_s = AFTER_PLAYBACK_S + 2 * Buffering.of(self._settings, self.wiring).latency_s
            path.end_frame = min(path.end_frame, path.output.written + round(after_s * path.sample_rate))

    def _status(self) -> Status:
        path = self.path
        then_s, busy_then_s = self._last_load
        now_s, busy_s = time.perf_counter(), self._endpoints.busy_s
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
            absence=self._reconnector.absence if self._reconnector else None,
        )
