"""The kernel's entry points: one call of a host, for all microphones."""

from typing import Any

from echocfb.compiled import State, precompiled, routine
from echocfb.core.engines import Engine, process_channel
from echocfb.core.pushed_reference import PushedReference, begin_call, keep_in_step, play
from echocfb.dsp.mic_delay import MicDelay, hold_back
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.buffers import Buffers, channel_at
from echocfb.engine.control.status import CANCELLING, NO_ECHO_FOUND, STARTING
from echocfb.engine.report import Report, copy_report
from echocfb.engine.sample_engine import SampleEngine
from echocfb.settings import Settings

DEAD_SHARE = 0.01  # Of another microphone's power.


class Core(State):
    """What the microphones have in common."""

    mic_delay: MicDelay
    pushed: PushedReference  # Built only for a host that pushes.
    primary: int  # The microphone that the report describes and the queue follows.
    report: Report

    def __init__(self, settings: Settings, first: Engine) -> None:
        self.mic_delay = MicDelay(settings.mic_channels, settings.mic_delay_samples)
        self.report = Report(**first.report.__getstate__())


class BlockStream(State):
    buffers: Buffers
    core: Core
    engines: list[BlockEngine]  # One for each microphone channel.


class SampleStream(State):
    buffers: Buffers
    core: Core
    engines: list[SampleEngine]


@precompiled
def process_blocks(stream: BlockStream) -> None:
    """The default engine."""
    _process(stream.buffers, stream.core, stream.engines)


@precompiled
def process_samples(stream: SampleStream) -> None:
    """The engine for `lms` and `nlms` components."""
    _process(stream.buffers, stream.core, stream.engines)


@routine
def _process(buffers: Buffers, core: Core, engines: Any) -> None:
    is_pushed, signals, start = buffers.is_pushed, engines[0].signals, 0
    block = signals.mic_block.shape[1]
    if is_pushed:
        begin_call(core.pushed)
    hold_back(core.mic_delay, buffers.mic, buffers.frames, buffers.mic_is_int16)
    while start < buffers.frames:
        stop = buffers.frames
        if is_pushed:  # A block at a time, since the queue may move after each.
            stop = min(stop, start + block - signals.filled)
            play(core.pushed, engines, buffers.reference, start, stop)
        _cancel(buffers, core, engines, start, stop)
        start = stop


@routine
def _cancel(buffers: Buffers, core: Core, engines: Any, start: int, stop: int) -> None:
    for turn in range(len(engines)):
        channel = channel_at(buffers, turn)
        process_channel(engines[channel], buffers, channel, start, stop)
    for channel in range(len(engines)):
        if channel != core.primary and _hears_more(engines[channel], engines[core.primary]):
            core.primary = channel
    primary, report = engines[core.primary], core.report
    copy_report(primary.report, report)
    report.delay_ms -= 1000 * core.mic_delay.held.shape[1] / report.sample_rate
    if buffers.is_pushed:
        if primary.signals.filled == 0:
            keep_in_step(core.pushed, engines, primary, buffers.frames - stop + buffers.later_frames)
        if report.status == CANCELLING and core.pushed.monitor.echo_is_lost:
            report.status = STARTING


@routine
def _hears_more(engine: Engine, primary: Engine) -> bool:
    """Whether the primary one is dead beside it, or lacks an echo that it has."""
    level, primary_level = _level(engine), _level(primary)
    has_lone_echo = _has_echo(engine.report) and not _has_echo(primary.report)
    return primary_level < DEAD_SHARE * level or (has_lone_echo and level > DEAD_SHARE * primary_level)


@routine
def _level(engine: Engine) -> float:
    return engine.observers.meters.mic_level


@routine
def _has_echo(report: Report) -> bool:
    return report.has_delay and report.status != NO_ECHO_FOUND
