"""Streams a whole pair through the canceller, and gives back the microphone's own rate, timing and length."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller, expect_crosstalk
from echocfb.errors import EchoCfbError
from echocfb.files.alignment.lag import LATEST_LAG_S
from echocfb.files.alignment.shifting import REPLAY_WINDOWS, LagScout, Shift
from echocfb.files.resampling import resampled
from echocfb.files.source import Blocks, Source
from echocfb.files.summary import Summary, Tally
from echocfb.files.tape import Tape
from echocfb.limits import MAX_SAMPLE_RATE

Process = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Given the canceller and a way to read the reference's shift in samples, returns a stand-in for `process`.
Tap = Callable[[EchoCanceller, Callable[[], int]], Process]

OVERRANGE_LIMIT = 1e6  # float files may exceed full scale; beyond this it is garbage, whose square overflows


class AlignedCancellation:
    """Iterate over `blocks()` once, then ask for the `summary()`."""

    def __init__(
        self, mic: Source, reference: Source, options: Mapping[str, Any], tap: Tap | None = None
    ) -> None:
        self._mic, self._reference, self._tap = mic, reference, tap
        self._rate = min(mic.sample_rate, MAX_SAMPLE_RATE)
        self._canceller = EchoCanceller(
            self._rate, mic_channels=mic.channels, reference_channels=reference.channels, **options
        )
        self._mic_frames = 0
        self._mic_tape = Tape(
            resampled(self._count(_sanitised(mic)), mic.sample_rate, self._rate), mic.channels
        )
        self._reference_tape = Tape(
            resampled(_sanitised(reference), reference.sample_rate, self._rate), reference.channels
        )
        self._fixed_delay_ms = options.get("delay_ms")
        self._scout = LagScout(
            self._mic_tape, self._reference_tape, self._rate, may_shift=self._fixed_delay_ms is None
        )
        self._tally = Tally()

    def blocks(self) -> Blocks:
        frames_given = 0
        for block in resampled(self._without_latency(), self._rate, self._mic.sample_rate):
            block = block[: self._mic_frames - frames_given]
            frames_given += len(block)
            yield block
        # Two changes of rate can lose a frame or two to rounding.
        yield np.zeros((self._mic_frames - frames_given, self._mic.channels), np.float32)

    def summary(self) -> Summary:
        return self._tally.summarise(
            self._mic, self._reference, self._mic_frames, self._scout, self._fixed_delay_ms
        )

    def doubt_about_reference(self) -> str | None:
        """The summary's warning, if it is that the reference holds the local voice."""
        return self._tally.doubt_reference(self._mic.name, self._reference.name, self._scout)

    def _count(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self._mic_frames += len(block)
            yield block

    def _without_latency(self) -> Blocks:
        to_drop = self._canceller.latency_samples
        for block in self._cancelled():
            yield block[to_drop:]
            to_drop = max(0, to_drop - len(block))

    def _cancelled(self) -> Blocks:
        canceller, scout = self._canceller, self._scout
        scout.advance()
        process: Process = (
            self._tap(canceller, lambda: scout.shift_samples) if self._tap else canceller.process
        )
        self._prepare_for_leak()
        position = 0
        while frames := self._mic_tape.frames_from(position, self._rate):
            if position and position % scout.window_samples == 0:
                if shift := scout.advance():
                    self._adopt(shift, position)
                self._announce_leak()
                oldest_needed = position - REPLAY_WINDOWS * scout.window_samples
                self._mic_tape.forget_before(oldest_needed)
                self._reference_tape.forget_before(oldest_needed - round((LATEST_LAG_S + 1) * self._rate))
            mic, reference = self._read(position, frames)
            clean = process(mic, reference)
            self._tally.add(mic, reference, clean, canceller.stats, 1000 * scout.shift_samples / self._rate)
            position += frames
            yield clean
        if canceller.latency_samples:
            yield process(*self._read(position, canceller.latency_samples))

    def _prepare_for_leak(self) -> None:
        """A stream loses the voice's first moment to a leak. Here the canceller can hear it beforehand."""
        self._announce_leak()
        for leak in self._scout.watch.leaks[:1]:
            self._canceller.process(*self._read(leak.start_samples, self._scout.window_samples))
            pause = self._read(0, self._rate // 2)  # lets the filters ring out
            self._canceller.process(*map(np.zeros_like, pause))

    def _announce_leak(self) -> None:
        if self._scout.watch.leaks:
            expect_crosstalk(self._canceller)

    def _adopt(self, shift: Shift, position: int) -> None:
        """Relearning from audio already cancelled hides the step that the reference is about to take."""
        if shift.replay_samples:
            self._canceller.reset()
            self._announce_leak()
            self._canceller.process(*self._read(position - shift.replay_samples, shift.replay_samples))
        else:
            self._canceller.expect_delay_change()

    def _read(self, start: int, frames: int) -> tuple[np.ndarray, np.ndarray]:
        reference_start = start - self._scout.shift_samples
        return self._mic_tape.read(start, frames), self._reference_tape.read(reference_start, frames)


def _sanitised(source: Source) -> Blocks:
    """The source's blocks, with silence for samples that a resampler would smear over their neighbours."""
    warning = (
        f"{source.name} holds samples that are NaN, infinite or absurdly large; they were taken as silence"
    )
    try:
        for block in source.blocks():
            is_sound = np.abs(block) <= OVERRANGE_LIMIT
            if not is_sound.all():
                block = np.where(is_sound, block, np.float32(0))
                if warning not in source.warnings:
                    source.warnings.append(warning)
            yield block
    except OSError as error:
        raise EchoCfbError(f"cannot read {source.name}: {error.strerror or error}") from error
